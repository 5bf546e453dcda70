"""Keeping the ranks of a command together until the last has finished.

torchrun stops a machine's ranks as soon as one fails, and the other machines once the first has been idle for
five minutes. So no rank may exit early. They watch each other in the store that torchrun itself serves, which
needs no process group: each one's entry counts its heartbeats, and at last says how it ended.
"""

import functools
import itertools
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import Any, ParamSpec

from torchfractal._support.messages import complain, explain
from torchfractal._support.ranks import Rank

Arguments = ParamSpec("Arguments")

_BEAT_SECONDS, _POLL_SECONDS = 2.0, 0.2
# A rank that is silent for this long is dead. It leaves time to import torch from a slow network disk.
_SILENCE_SECONDS = 120.0
# The store ends with its machine's ranks, so they give the others this long to read the outcome.
_PARTING_SECONDS = 10.0

# A rank did all of its share, met a bad file in it, or did not get to its end.
_DONE, _FAILED, _STOPPED = _ENDINGS = b"done", b"failed", b"stopped"

_REMEDY = "run the same command again"


def with_all_ranks(command: Callable[Arguments, int]) -> Callable[Arguments, int]:
    """Make a ``command`` return once it has ended on every rank, with status 1 if it failed on any."""

    @functools.wraps(command)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> int:
        if (member := _join(Rank.from_environment())) is None:
            return command(*args, **kwargs)
        try:
            status = command(*args, **kwargs)
        except Exception as error:
            with suppress(RuntimeError):
                member.sign_off(_STOPPED)
                member.wait(f"waiting for the other ranks, after an error: {explain(error)}")
            raise
        except BaseException:  # Ctrl-C waits for nobody.
            with suppress(RuntimeError):
                member.sign_off(_STOPPED)
            raise
        try:
            member.sign_off(_FAILED if status else _DONE)
            endings = member.wait()
        except RuntimeError as error:
            raise RuntimeError(f"lost torchrun's host before all ranks had finished; {_REMEDY}") from error
        if stopped := [str(index) for index, ending in enumerate(endings) if ending == _STOPPED]:
            raise RuntimeError(f"rank {', '.join(stopped)} stopped with files left to do; {_REMEDY}")
        return status or int(_FAILED in endings)

    return run


def _join(rank: Rank) -> "_Member | None":
    if rank.count == 1 or os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True":
        return None

    from torch.distributed import TCPStore  # type: ignore[attr-defined]

    host, port = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
    try:
        return _Member(TCPStore(host, port, timeout=timedelta(seconds=_SILENCE_SECONDS)), rank)
    except RuntimeError:
        complain(
            "warning", f"cannot reach torchrun at {host}:{port}, so this rank will not wait for the rest"
        )
        return None


class _Member:
    """One rank's entry in the store, which a thread keeps alive until ``sign_off``."""

    def __init__(self, store: Any, rank: Rank) -> None:
        # The store outlasts restarts and a script's earlier commands, so each turn has entries of its own.
        turn = store.add(f"torchfractal/turns/{rank.index}", 1)
        self._entries = [f"torchfractal/{turn}/{index}" for index in range(rank.count)]
        self._store, self._entry = store, self._entries[rank.index]
        self._parted = f"torchfractal/{turn}/parted"
        self._ended = threading.Event()
        # Workers are forked while this runs. That is safe, since they never use the store.
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def sign_off(self, ending: bytes) -> None:
        self._ended.set()
        self._heart.join()
        self._store.set(self._entry, ending)

    def wait(self, warning: str | None = None) -> list[bytes]:
        """Wait until all ranks have ended, and return how each did. A long wait prints the ``warning``."""
        for entry in self._entries:  # Reading would block on the entry of a rank that never started.
            self._store.compare_set(entry, "", "unheard")
        started, states = time.monotonic(), self._store.multi_get(self._entries)
        heard = [started] * len(states)
        while not all(state in _ENDINGS for state in states):
            time.sleep(_POLL_SECONDS)
            now, before, states = time.monotonic(), states, self._store.multi_get(self._entries)
            for index, state in enumerate(states):
                if state != before[index]:
                    heard[index] = now
                elif state not in _ENDINGS and now - heard[index] > _SILENCE_SECONDS:
                    self._store.compare_set(self._entries[index], state, _STOPPED)
            if warning and now - started > _PARTING_SECONDS:
                complain("warning", warning)
                warning = None
        self._part()
        return states

    def _beat(self) -> None:
        with suppress(RuntimeError):  # The store has gone, which signing off will report.
            for beat in itertools.count():
                self._store.set(self._entry, str(beat))
                if self._ended.wait(_BEAT_SECONDS):
                    return

    def _part(self) -> None:
        deadline = time.monotonic() + _PARTING_SECONDS
        with suppress(RuntimeError):  # The host saw every rank get here, and has gone.
            self._store.add(self._parted, 1)
            while self._store.add(self._parted, 0) < len(self._entries) and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)
