"""Compiling in other processes."""

import queue
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numba
import pytest
from numba.core.errors import TypingError

from torchfractal._support.cancellation import cancelled
from torchfractal.kernels import cache, compile_pool, compile_process, loading, precompile, signatures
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

        def kill(self):
            pass

        def close(self):
            pass

    monkeypatch.setattr(compile_pool, "CompileProcess", Server)
    monkeypatch.setattr(compile_pool, "available_cores", lambda: 2)
    return Server


@pytest.fixture
def stuck(servers, monkeypatch):
    """Servers that never answer, even when killed. Their time runs out once one has been asked."""
    servers.asked, servers.killed, is_over = [], [], threading.Event()

    def never_answer(server, _):
        servers.asked.append(server)
        monkeypatch.setattr(compile_pool, "_ANSWER_SECONDS", 0)
        is_over.wait()

    servers.compile, servers.kill = never_answer, lambda server: servers.killed.append(server)
    yield servers
    is_over.set()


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


def test_a_stuck_server_is_stopped_and_no_later_kernel_waits_for_another(small, stuck):
    kernels = small.start()
    assert [kernels.work(2), kernels.other(2)] == [21, 22]
    assert len(stuck.asked) == 1
    assert stuck.killed == stuck.asked
    assert compile_pool.pool(NATIVE)._lock is None
    assert small.report() == "21 loaded"


def test_kernels_that_are_queued_behind_a_stuck_server_give_up_with_it(small, stuck, monkeypatch):
    monkeypatch.setattr(compile_pool, "available_cores", lambda: 1)
    kernels, _ = small.start(), small.record()
    with ThreadPoolExecutor(4) as threads:
        found = list(threads.map(lambda kernel: kernel(2), [kernels.work, kernels.other] * 2))
    assert (found, len(stuck.asked)) == ([21, 22, 21, 22], 1)


def test_finishing_does_not_wait_for_ever_for_a_stuck_server(small, stuck):
    never_answer = stuck.compile
    stuck.compile = lambda server, request: b"code" if request.name == "work" else never_answer(server, None)
    small.start(), small.record()
    work, other = (Job.of(*signatures.find(name)) for name in ("small:work", "small:other"))
    compile_pool.pool(NATIVE).code(work, lambda: [other], threading.Event())
    compile_pool.finish_compiling()
    assert stuck.killed == stuck.asked != []


@pytest.mark.slow
def test_a_real_process_that_never_answers_is_ended(small, monkeypatch):
    processes, compile = queue.SimpleQueue(), compile_process.CompileProcess.compile

    def run_out_of_time(server, request):
        processes.put(server._process)
        monkeypatch.setattr(compile_pool, "_ANSWER_SECONDS", 0)
        return compile(server, request)

    monkeypatch.setattr(compile_process, "_PROGRAM", "import time; time.sleep(600)")
    monkeypatch.setattr(compile_process.CompileProcess, "compile", run_out_of_time)
    assert small.report() == "21 compiled"
    assert processes.get().wait(60) != 0


@pytest.mark.parametrize("has_given_up", [False, True])
@pytest.mark.parametrize("caller", ["fill_cache", "without_jit"])
def test_a_caller_that_cannot_compile_waits_for_a_slow_server(
    small, servers, monkeypatch, caller, has_given_up
):
    servers.compile = lambda *_: b"code"
    small.start(), small.record()
    job = Job.of(*signatures.find("small:work"))
    monkeypatch.setattr(compile_pool.CompilePool, "_give_up_if_overdue", lambda _: True)
    monkeypatch.setattr(precompile.processors, "portable", lambda: [NATIVE])
    compile_pool.pool(NATIVE)._has_given_up = has_given_up
    if caller == "fill_cache":
        precompile.fill_cache(["small:work"])
    else:
        monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
        monkeypatch.setattr(loading.numba_internals, "load", lambda *_: True)
        loading.obtain(job, list, threading.Event())
    assert cache.read(job.key, NATIVE) == b"code"


def test_a_stuck_server_leaves_the_pool_fit_for_a_caller_that_cannot_compile(small, stuck):
    small.start(), small.record()
    job, pool, stop = Job.of(*signatures.find("small:work")), compile_pool.pool(NATIVE), threading.Event()
    assert pool.code(job, list, stop, may_give_up=True) is None
    stuck.compile = lambda *_: b"code"
    assert pool.code(job, list, stop) == b"code"


def test_a_suspended_holder_of_the_lock_is_not_awaited_for_ever(small, servers, monkeypatch):
    servers.compile = lambda *_: b"code"
    small.start(), small.record()
    monkeypatch.setattr(compile_pool.CompilePool, "_take_turn", lambda _: False)
    monkeypatch.setattr(compile_pool, "_PATIENCE_SECONDS", 0)
    job = Job.of(*signatures.find("small:work"))
    assert compile_pool.pool(NATIVE).code(job, list, threading.Event()) == b"code"


def test_a_suspended_holder_of_the_lock_is_awaited_only_once(small, servers, monkeypatch):
    servers.compile = lambda *_: b"code"
    small.start(), small.record()
    work, other = (Job.of(*signatures.find(name)) for name in ("small:work", "small:other"))
    pool, stop = compile_pool.pool(NATIVE), threading.Event()
    monkeypatch.setattr(pool, "_take_turn", lambda: False)
    monkeypatch.setattr(compile_pool, "_PATIENCE_SECONDS", 0)
    assert pool.code(work, list, stop) == b"code"
    pool.wait_until_idle()
    monkeypatch.setattr(compile_pool, "_PATIENCE_SECONDS", float("inf"))
    assert pool.code(other, list, stop) == b"code"
    monkeypatch.setattr(pool, "_take_turn", iter([True, False]).__next__)
    assert [pool._may_start(float("inf")) for _ in range(2)] == [True, False]  # A turn renews its patience.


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
