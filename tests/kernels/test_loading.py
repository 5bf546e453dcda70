"""A kernel's first call, in a program with signals, logs and settings of its own."""

import logging
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest

from torchfractal import decode, encode

# Ctrl-C arrives while the call waits for a server, while it compiles by itself, and while it loads. It comes
# from within a callback of C, as LLVM makes them, which lasts until the main thread has met it.
INTERRUPTED = """
import ctypes, importlib, os, signal, threading, small
from torchfractal.kernels import compile_process, loading, numba_internals

signal.signal(signal.SIGINT, signal.default_int_handler)
steps = (compile_process.CompileProcess, "compile"), (loading, "_compile_here"), (numba_internals, "load")
for owner, name in steps:
    met, step = threading.Event(), getattr(owner, name)
    callback = ctypes.CFUNCTYPE(None)(lambda: (os.kill(os.getpid(), signal.SIGINT), met.wait(60)) and None)
    setattr(owner, name, lambda *arguments: (setattr(owner, name, step), callback(), step(*arguments))[2])
    kernel = importlib.reload(small).other if name == "_compile_here" else importlib.reload(small).work
    if name == "_compile_here":
        compile_process.CompileProcess.compile = lambda *_: None
    try:
        kernel(2)
    except KeyboardInterrupt:
        met.set()
        print(name, kernel(2))
"""


@pytest.mark.slow
def test_ctrl_c_always_raises_and_the_next_call_works(small):
    assert small.run(INTERRUPTED) == "compile 21\n_compile_here 22\nload 21"


def test_compiling_in_this_process_logs_nothing_and_leaves_no_filter(small, caplog):
    small.without_servers()
    with caplog.at_level(logging.DEBUG):
        assert (small.report(), caplog.records) == ("21 compiled", [])
        numba.njit(lambda value: value + 1)(1)
    assert caplog.records


def test_without_jit_stored_code_runs_and_else_the_variable_is_named(small, monkeypatch):
    small.without_servers(), small.report()
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    assert small.report() == "21 loaded"
    with pytest.raises(RuntimeError, match="unset NUMBA_DISABLE_JIT"):
        small.start().other(2)


def test_importing_the_package_loads_neither_torch_nor_numba(small):
    assert small.run("import sys, torchfractal; print({'torch', 'numba'} & set(sys.modules))") == "set()"


def test_callers_on_several_threads(rgb):
    images = [rgb.roll(shift, 2) for shift in range(8)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda image: decode(encode(image)).tolist(), images))
    assert found == [decode(encode(image)).tolist() for image in images]
