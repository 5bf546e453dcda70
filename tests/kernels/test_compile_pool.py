"""Compiling in other processes."""

import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import pytest
from numba.core.errors import TypingError

from torchfractal._support.cancellation import cancelled
from torchfractal.kernels import cache, compile_pool, loading, signatures
from torchfractal.kernels.compile_pool import Job
from torchfractal.kernels.processors import NATIVE

# Every process that imports this prints each kernel that a server has compiled for it.
WATCHED = """
from small import call
from torchfractal.kernels.compile_process import CompileProcess

def compile(self, request, compile=CompileProcess.compile):
    code = compile(self, request)
    print(f"{request.name if code else None}\\n", end="", flush=True)
    return code

CompileProcess.compile = compile
"""


@pytest.fixture
def servers(monkeypatch):
    """Stand-ins on two cores, whose ``compile`` is the test's own."""

    class Server:
        def __init__(self, processor):
            pass

        def close(self):
            pass

    monkeypatch.setattr(compile_pool, "CompileProcess", Server)
    monkeypatch.setattr(compile_pool, "available_cores", lambda: 2)
    return Server


@pytest.mark.slow
@pytest.mark.parametrize("start", ["fork", "spawn", "threads"])
def test_daemonic_workers_that_all_start_cold_compile_once(small, start):
    kind = "pool.ThreadPool" if start == "threads" else f"get_context({start!r}).Pool"
    program = f"""{WATCHED}
import multiprocessing.pool
if __name__ == "__main__":
    with multiprocessing.{kind}(3) as workers:
        print(workers.map(call, range(3), 1))
"""
    assert [small.run(program), small.report()] == ["work\n[1, 11, 21]", "21 loaded"]


@pytest.mark.slow
def test_a_script_with_no_main_guard_no_cache_no_jit_and_a_debug_log(small):
    program = f"import logging\nlogging.basicConfig(level=logging.DEBUG){WATCHED}print(call(2))"
    nowhere = str(small.folder / "small.py" / "below a file")
    assert small.run(program, TORCHFRACTAL_CACHE=nowhere, NUMBA_DISABLE_JIT="1") == "work\n21"


@pytest.mark.slow
def test_forking_while_another_thread_compiles(small):
    program = """
import multiprocessing, sys, threading, time, small
from numba.core.compiler_lock import global_compiler_lock
sys.frozen = True
def compiling():
    with global_compiler_lock:
        held.set(), time.sleep(0.3)
held = threading.Event()
threading.Thread(target=compiling).start(), held.wait()
with multiprocessing.get_context("fork").Pool(1) as pool: print(pool.map(small.call, [2]))
"""
    assert small.run(program) == "[21]"


@pytest.mark.slow
def test_what_a_server_cannot_compile_is_compiled_here(small):
    kernels = small.start()
    (small.folder / "small_constants.py").write_text("FACTOR = 20")  # which only the server will see
    assert kernels.work(2) == 21
    with pytest.raises(TypingError):
        kernels.other(None)


def test_the_kernels_of_a_task_compile_side_by_side(small, servers):
    together = threading.Barrier(2, timeout=60)
    servers.compile = lambda _, request: f"{request.name} {together.wait() < 2}".encode()
    small.start(), small.record()
    work, other = (Job.of(*signatures.find(name)) for name in ("small:work", "small:other"))
    pool, stop = compile_pool.pool(NATIVE), threading.Event()
    assert pool.code(work, lambda: loading._needed_with(work), stop) == b"work True"
    assert pool.code(other, list, stop) == cache.read(other.key, NATIVE) == b"other True"


def test_finishing_waits_for_the_kernels_that_are_compiled_ahead(small, servers):
    may_end = threading.Event()
    servers.compile = lambda _, request: (request.name == "work" or may_end.wait(60)) and b"code"
    small.start(), small.record()
    work, other = (Job.of(*signatures.find(name)) for name in ("small:work", "small:other"))
    compile_pool.pool(NATIVE).code(work, lambda: [other], threading.Event())
    assert not cache.read(other.key, NATIVE)
    threading.Timer(0.1, may_end.set).start()  # Any delay passes; this one shows a call that does not wait.
    compile_pool.finish_compiling()
    assert cache.read(other.key, NATIVE) == b"code"


def test_a_server_that_dies_costs_only_time_on_every_thread(small, servers):
    def die(*_):
        raise EOFError

    servers.compile, kernels = die, small.start()
    with ThreadPoolExecutor(4) as threads:
        found = list(threads.map(lambda kernel: kernel(2), [kernels.work, kernels.other] * 2))
    assert (found, small.report()) == ([21, 22, 21, 22], "21 loaded")


def test_a_suspended_holder_of_the_lock_is_not_awaited_for_ever(small, servers, monkeypatch):
    servers.compile = lambda *_: b"code"
    small.start(), small.record()
    monkeypatch.setattr(compile_pool.CompilePool, "_take_turn", lambda _: False)
    monkeypatch.setattr(compile_pool, "_PATIENCE_SECONDS", 0)
    job = Job.of(*signatures.find("small:work"))
    assert compile_pool.pool(NATIVE).code(job, list, threading.Event()) == b"code"


def test_the_thread_of_a_cancelled_call_does_not_wait_for_its_kernel(small, servers):
    stop, has_returned = threading.Event(), threading.Event()

    def outlast_the_call(*_):
        stop.set(), has_returned.wait(60)

    servers.compile, kernels = outlast_the_call, small.start()
    with ThreadPoolExecutor(1, initializer=cancelled.set, initargs=[stop]) as thread:
        error = thread.submit(kernels.work, 2).exception()
    has_returned.set()
    assert isinstance(error, CancelledError)
    assert kernels.work(2) == 21
