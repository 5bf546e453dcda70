import os

import pytest
import torch

from tests.pictures import photo
from tests.small_kernels import SmallKernels
from tests.warm import CACHE, collect_garbage_rarely
from torchfractal.kernels import compile_pool

pytest.register_assert_rewrite("tests.commands")


def pytest_configure():
    """Keep compiled kernels and the Julia dictionary between runs, and out of the user's own cache."""
    os.environ["TORCHFRACTAL_CACHE"] = str(CACHE)
    collect_garbage_rarely()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def compiled_so_far():
    """What an earlier test left compiling must not land in a cache folder that this one names."""
    for pool in list(compile_pool._pools.values()):
        with pool._changed:
            pool._changed.wait_for(lambda pool=pool: not pool._is_busy())


@pytest.fixture
def rgb():
    """uint8 ``[3, 40, 48]``."""
    return photo()


@pytest.fixture
def grey():
    """uint8 ``[1, 48, 64]``."""
    return photo(48, 64, channels=1, seed=1)


@pytest.fixture
def small(tmp_path, monkeypatch):
    return SmallKernels(tmp_path, monkeypatch)
