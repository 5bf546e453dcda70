import os
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

import torchfractal


def test_help_needs_no_torch_and_threads_wait_passively(monkeypatch):
    monkeypatch.delenv("OMP_WAIT_POLICY")
    script = """
import os, sys
from torchfractal.cli import _COMMANDS, main
for command in [[], *([name] for name in _COMMANDS)]:
    assert main([*command, "--help"]) == 0
assert not {"torch", "numba", "numpy", "matplotlib"} & set(sys.modules)
assert os.environ["OMP_WAIT_POLICY"] == "PASSIVE"
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "usage: torchfractal demo" in done.stdout


@pytest.mark.skipif(sys.platform == "win32", reason="Windows reports a closed pipe differently")
def test_a_closed_pipe_is_quiet(monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "torchfractal", "--help"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_version(run):
    assert run("--version") == (0, f"torchfractal {torchfractal.__version__}\n", "")


@pytest.mark.parametrize(
    "line", ["", "squash", "encode", "encode photo.png --block big", "info x --max-pixels -1", "demo --for"]
)
def test_usage_errors_point_to_the_help(refused, line):
    assert "--help" in refused(line, status=2)


def encoder_raising(error):
    def encode(*args, **kwargs):
        raise error

    return encode


def test_ctrl_c_is_quiet(run, monkeypatch):
    monkeypatch.setitem(vars(torchfractal), "encode", encoder_raising(KeyboardInterrupt()))
    assert run("encode photo.png") == (130, "", "")
    assert not Path("photo.frac").exists()


@pytest.mark.parametrize(
    ("error", "words"),
    [(RuntimeError("two\n  lines"), "two lines"), (MemoryError(), "memory"), (KeyError(3), "KeyError(3)")],
)
def test_any_exception_is_one_line(refused, monkeypatch, error, words):
    monkeypatch.setitem(vars(torchfractal), "encode", encoder_raising(error))
    assert words in refused("encode photo.png")


def test_a_warning_is_one_line_even_when_quiet(run):
    Image.new("L", (8, 8), 0).save("two.tif", save_all=True, append_images=[Image.new("L", (8, 8), 99)])
    status, out, err = run("encode two.tif --quiet")
    assert (status, out, err.count("\n")) == (0, "", 1)
    assert err.startswith("torchfractal: warning: ")
