"""Keeping one rank's bad file from ending the other ranks' work."""

import itertools
import os
import time
from contextlib import suppress
from datetime import timedelta

from torchfractal._support.ranks import Rank

_POLL_SECONDS = 0.2
_CONNECT = timedelta(seconds=30)

# A script may run several commands on each rank, and each has its own count.
_commands = itertools.count()


def leave(rank: Rank, *, failed: bool) -> None:
    """Sign off, and after a failure wait until every rank has.

    torchrun stops all ranks as soon as one exits with a failure. They are counted in the store that torchrun
    itself serves, so no process group is needed.
    """
    if rank.count == 1 or os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True":
        return

    from torch.distributed import TCPStore  # type: ignore[attr-defined]

    key = f"torchfractal/finished/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}/{next(_commands)}"
    with suppress(RuntimeError):  # The store has gone with its machine, and the work is done.
        store = TCPStore(os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"]), timeout=_CONNECT)
        store.add(key, 1)
        while failed and store.add(key, 0) < rank.count:
            time.sleep(_POLL_SECONDS)
