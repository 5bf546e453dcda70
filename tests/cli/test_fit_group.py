import os
import subprocess
import sys

import pytest

SCRIPT = """
import weakref
import torch.distributed as dist
from torchfractal.cli.fit_group import joined

with joined(None):
    import torch.distributed.nn  # as an optimiser does
    group = weakref.ref(dist.group.WORLD)
assert group() is None
"""


@pytest.mark.slow
def test_the_group_and_its_threads_end_before_the_process():
    alone = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0", "RANK": "0", "WORLD_SIZE": "1"}
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    command, environment = [sys.executable, "-c", SCRIPT], os.environ | alone | loopback
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
