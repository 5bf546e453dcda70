"""``scripts/test --device``, which hands the option to pytest."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests import conftest

SAMPLES = """
from torchfractal import ops

def test_busy(grey, device):
    assert not ops.contract(grey.to(device).float()).is_cpu

def test_idle(device):
    pass

def test_without_a_device():
    pass
"""


@pytest.mark.slow
def test_the_option_puts_work_on_the_device(tmp_path):
    (tmp_path / "test_samples.py").write_text(SAMPLES)
    (tmp_path / "pytest.ini").touch()
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    command = [sys.executable, "-m", "pytest", "-p", "tests.conftest", "--color=no", "--device=simulated"]
    done = subprocess.run(
        [*command, tmp_path],
        cwd=Path(__file__).parent.parent,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert "1 failed, 1 passed, 1 deselected" in done.stdout
    assert "test_idle" in done.stdout and "gives it no work" in done.stdout


@pytest.mark.parametrize("name", ["cuda:99", "gpu"])
def test_an_absent_device_is_one_error_before_any_test(name):
    with pytest.raises(pytest.UsageError, match=f"^device=.{name}.*; give --device a GPU"):
        conftest.pytest_configure(SimpleNamespace(option=SimpleNamespace(device=name)))
