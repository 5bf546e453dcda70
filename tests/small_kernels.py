"""Kernels that compile in a moment, to test how kernels are compiled and kept."""

import importlib
import os
import subprocess
import sys
import threading

from torchfractal.kernels import compile_pool, loading, signatures

SOURCE = """
from small_constants import FACTOR
from torchfractal.kernels.jit import helper, kernel

@helper
def scaled(value):
    return value * FACTOR

@kernel
def work(value):
    return scaled(value) + 1

@kernel
def other(value):
    return scaled(value) + 2

def call(value):
    return work(value)
"""
RECORDED = {name: {"tasks": ["both"], "arguments": ["int64"]} for name in ("small:work", "small:other")}


class SmallKernels:
    """The module ``small``, whose constant lives in another file, with an empty cache."""

    def __init__(self, folder, cache, monkeypatch):
        self.folder, self.cache, self._monkeypatch = folder, cache, monkeypatch
        (folder / "small.py").write_text(SOURCE)
        (folder / "small_constants.py").write_text("FACTOR = 10")
        monkeypatch.syspath_prepend(folder)
        monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
        monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def start(self):
        """Import it as a new process would."""
        for name in ("small", "small_constants"):
            sys.modules.pop(name, None)
        self._monkeypatch.setattr(compile_pool, "_pools", {})
        self._monkeypatch.setattr(loading, "misses", [])
        self._monkeypatch.setattr(loading, "is_announced", threading.Event())
        return importlib.import_module("small")

    def report(self):
        return f"{self.start().work(2)} {'compiled' if loading.misses else 'loaded'}"

    def record(self):
        """Make its two kernels the only recorded ones."""
        self._monkeypatch.setattr(signatures, "_recorded", lambda: RECORDED)

    def without_servers(self):
        """Compile in this process, as a frozen program must. It also spares a test the start of one."""
        self._monkeypatch.setattr(sys, "frozen", True, raising=False)

    def run(self, program, **variables):
        """What a script prints, on both streams."""
        (script := self.folder / "script.py").write_text(program)
        variables = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | variables
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        done = subprocess.run([sys.executable, script], env=variables, text=True, timeout=300, **streams)
        assert done.returncode == 0, done.stdout
        return done.stdout.strip()
