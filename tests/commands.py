"""Fixtures that run the command line in a folder of its own, for the tests of ``cli/`` and ``jobs/``."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from PIL import Image

from torchfractal.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    """Work in a folder that holds only photo.png, and keep main's environment variable to this test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_WAIT_POLICY", os.environ.get("OMP_WAIT_POLICY", "PASSIVE"))
    y, x = np.mgrid[:40, :48]
    Image.fromarray(np.stack([5 * x, 6 * y, 2 * (x + y)], axis=-1).astype(np.uint8)).save("photo.png")


@pytest.fixture
def run(capsys):
    def run(line):
        return Outcome(main(line.split()), *capsys.readouterr())

    return run


@pytest.fixture
def refused(run):
    """Run a command that must fail in one line and leave every file as it was; return that line."""

    def files():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    def refused(line, status=1):
        before = files()
        outcome = run(line)
        assert (outcome.status, outcome.out) == (status, "")
        assert outcome.err.startswith("torchfractal: error: ")
        assert outcome.err.count("\n") == 1
        assert files() == before
        return outcome.err

    return refused
