"""Compiled code between processes, with a small kernel whose constant lives in another file."""

import os
import pty
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from numba.core.dispatcher import Dispatcher

from torchfractal import decode, encode, methods
from torchfractal.kernels.cache import _ingredients

KERNEL = """
from constants import FACTOR
from torchfractal.kernels.jit import helper, kernel

@helper
def scaled(value):
    return value * FACTOR

@kernel
def work(value):
    return scaled(value) + 1

def call(value):
    return work(value)
"""
REPORT = "import small; print(small.work(2), 'compiled' if small.work.stats.cache_misses else 'loaded')"


@pytest.fixture
def run(tmp_path):
    (tmp_path / "small.py").write_text(KERNEL)
    (tmp_path / "constants.py").write_text("FACTOR = 10")

    def run(program=REPORT, cache=tmp_path / "cache", **streams):
        path = os.pathsep.join([str(tmp_path), *sys.path])
        environment = {**os.environ, "TORCHFRACTAL_CACHE": str(cache), "PYTHONPATH": path}
        command = [sys.executable, "-B", "-c", program]
        return subprocess.run(
            command, env=environment, stdout=subprocess.PIPE, text=True, check=True, timeout=120, **streams
        ).stdout.strip()

    return run


@pytest.mark.slow
def test_it_is_kept_until_it_is_damaged_or_its_source_changes(run, tmp_path):
    assert [run(), run()] == ["21 compiled", "21 loaded"]
    (path,) = tmp_path.glob("cache/kernels/*")
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    assert [run(), run()] == ["21 compiled", "21 loaded"]
    (tmp_path / "constants.py").write_text("FACTOR = 20")
    assert run() == "41 compiled"
    assert run("import torchfractal; torchfractal.__version__ = '99'\n" + REPORT) == "41 compiled"


@pytest.mark.slow
def test_it_works_where_nothing_can_be_written(run, tmp_path):
    assert run(cache=tmp_path / "small.py" / "below a file") == "21 compiled"


@pytest.mark.slow
@pytest.mark.parametrize("start", ["fork", "spawn", "threads"])
def test_workers_that_all_start_cold(run, start):
    pool = (
        "multiprocessing.pool.ThreadPool(3)"
        if start == "threads"
        else f"multiprocessing.get_context({start!r}).Pool(3)"
    )
    program = f"import multiprocessing.pool, small\nwith {pool} as p: print(p.map(small.call, range(3), 1))"
    assert [run(program), run()] == ["[1, 11, 21]", "21 loaded"]


@pytest.mark.slow
def test_forking_while_another_thread_compiles(run):
    program = """
import multiprocessing, threading, time, small
from numba.core.compiler_lock import global_compiler_lock
def compiling():
    with global_compiler_lock:
        held.set(), time.sleep(0.3)
held = threading.Event()
threading.Thread(target=compiling).start(), held.wait()
with multiprocessing.get_context("fork").Pool(1) as pool: print(pool.map(small.call, [2]))
"""
    assert run(program) == "[21]"


@pytest.mark.slow
def test_only_a_terminal_is_told_and_only_when_it_must_wait(run, tmp_path):
    ours, theirs = pty.openpty()
    run(stderr=theirs), run(stderr=theirs), os.write(theirs, b"end")
    assert os.read(ours, 999).count(b"compiling") == 1
    with (tmp_path / "log").open("w") as log:
        run(cache=tmp_path / "other", stderr=log)
    assert (tmp_path / "log").read_text() == ""


def test_importing_the_package_loads_neither_torch_nor_numba(run):
    assert run("import sys, torchfractal; print({'torch', 'numba'} & set(sys.modules))") == "set()"


def test_every_kernel_has_one_signature_and_a_lasting_name(rgb):
    for image in (rgb, rgb[:1, :3, :1], rgb.permute(0, 2, 1) / 255):
        for method in (methods.Adaptive(), methods.Adaptive(residual=False), "texture"):
            decode([encode(image, method)] * 2, 0.5)
    modules = [module for name, module in sys.modules.items() if name.startswith("torchfractal.")]
    kernels = {
        value for module in modules for value in vars(module).values() if isinstance(value, Dispatcher)
    }
    assert len(kernels) > 20
    assert [kernel for kernel in kernels if len(kernel.signatures) > 1] == []
    assert [kernel for kernel in kernels if b" at 0x" in b"".join(_ingredients(kernel.py_func, set()))] == []


def test_callers_on_several_threads(rgb):
    images = [rgb.roll(shift, 2) for shift in range(8)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda image: decode(encode(image)).tolist(), images))
    assert found == [decode(encode(image)).tolist() for image in images]
