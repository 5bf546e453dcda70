import os

import pytest
import torch

from tests.pictures import photo
from tests.warm import CACHE, collect_garbage_rarely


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
