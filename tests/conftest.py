import inspect
import os

import pytest
import torch

from experiments.accelerator import named_device, requests
from tests.pictures import photo
from tests.small_kernels import SmallKernels
from tests.warm import CACHE, collect_garbage_rarely
from torchfractal.kernels.compile_pool import finish_compiling

pytest.register_assert_rewrite("tests.commands", "tests.devices")


def pytest_addoption(parser):
    parser.addoption("--device", help="run the tests that take a device on cuda, cuda:1, mps or simulated")


def pytest_configure(config):
    """Keep compiled kernels and the Julia dictionary between runs, and out of the user's own cache."""
    os.environ["TORCHFRACTAL_CACHE"] = str(CACHE)
    collect_garbage_rarely()
    if (name := config.option.device) is not None:
        try:
            with named_device(name):
                pass
        except ValueError as error:
            reason = str(error).partition(";")[0]
            raise pytest.UsageError(
                f"{reason}; give --device a GPU that PyTorch {torch.__version__} can use, or simulated"
            ) from None


def pytest_report_header(config):
    return f"device: {config.option.device or 'cpu'}, PyTorch {torch.__version__}"


def pytest_collection_modifyitems(config, items):
    """With ``--device``, leave out the tests that would run on the CPU all the same."""
    if config.option.device is not None:
        config.hook.pytest_deselected(items=[item for item in items if "device" not in item.fixturenames])
        items[:] = [item for item in items if "device" in item.fixturenames]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Fail a test that takes the simulated device and leaves it idle, since it would leave a GPU idle too."""
    before = requests["launches"]
    result = yield
    if item.config.option.device == "simulated" and "device" in inspect.signature(item.function).parameters:
        assert requests["launches"] > before, "this test takes the device, but gives it no work"
    return result


@pytest.fixture(scope="session")
def device(pytestconfig):
    """The device that ``--device`` names, by default the CPU."""
    with named_device(pytestconfig.option.device or "cpu") as chosen:
        yield chosen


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
