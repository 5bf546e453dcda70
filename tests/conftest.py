import os

import pytest
import torch

from tests.pictures import photo
from tests.small_kernels import SmallKernels
from tests.warm import CACHE, collect_garbage_rarely
from torchfractal.kernels.compile_pool import finish_compiling

pytest.register_assert_rewrite("tests.commands")


def pytest_configure():
    """Keep compiled kernels and the Julia dictionary between runs, and out of the user's own cache."""
    os.environ["TORCHFRACTAL_CACHE"] = str(CACHE)
    collect_garbage_rarely()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def rgb():
    """uint8 ``[3, 40, 48]``."""
    return photo()


@pytest.fixture
def grey():
    """uint8 ``[1, 48, 64]``."""
    return photo(48, 64, channels=1, seed=1)


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    """A cache folder for this test alone, not yet made. What others left compiling does not land in it."""
    finish_compiling()
    monkeypatch.setenv("TORCHFRACTAL_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def small(tmp_path, own_cache, monkeypatch):
    return SmallKernels(tmp_path, own_cache, monkeypatch)
