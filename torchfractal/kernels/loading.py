"""A kernel's first call: its code comes from the cache, else the compile pool, else this process."""

import logging
import multiprocessing
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

import numba

from torchfractal._support.cancellation import interruptibly
from torchfractal.kernels import cache, numba_internals, processors, signatures
from torchfractal.kernels.compile_pool import Job, pool
from torchfractal.kernels.numba_internals import Dispatcher, Signature

misses: list[str] = []  # the kernels that this process did not find in the cache
is_announced = threading.Event()  # whether the user knows that kernels are being compiled


def provide(kernel: Dispatcher, signature: Signature) -> None:
    """Give a kernel its code, when it is called with arguments of a new type."""
    job = Job.of(kernel, signature)
    # Within a callback from LLVM a KeyboardInterrupt would be lost, and leave LLVM with half a result.
    interruptibly(lambda stop: obtain(job, lambda: _needed_with(job), stop))


def provide_early(kernel: Dispatcher) -> None:
    """Give a kernel its code before its first call, so that spare cores start on all that its task needs."""
    if not getattr(kernel, "signatures", True):
        provide(*signatures.find(signatures.name_of(kernel.py_func)))


def obtain(job: Job, ahead: Callable[[], Iterable[Job]], stop: threading.Event) -> None:
    """Give a kernel its code. If that must be compiled, spare cores take the jobs ``ahead``."""
    kernel, signature, key = job
    if signature in kernel.signatures:
        return
    if numba_internals.can_share():
        for processor in processors.runnable():
            if (code := cache.read(key, processor)) and numba_internals.load(kernel, signature, code):
                return
    misses.append(key)
    _announce()
    if numba_internals.can_share():
        cache.warn_if_exposed()
        code = pool(processors.NATIVE).code(
            job, lambda: filter(_is_missing, ahead()), stop, may_give_up=not numba.config.DISABLE_JIT
        )
        if stop.is_set() or (code and numba_internals.load(kernel, signature, code)):
            return
    _compile_here(job)


def refuse_without_jit(*_: object) -> NoReturn:
    raise RuntimeError(
        "torchfractal's kernels cannot run as plain Python, and no other process could compile them; "
        "unset NUMBA_DISABLE_JIT"
    )


def _needed_with(job: Job) -> Iterator[Job]:
    for name in signatures.needed_with(signatures.name_of(job.kernel.py_func)):
        with suppress(ImportError, AttributeError, TypeError):  # An outdated record costs only time.
            yield Job.of(*signatures.find(name))


def _is_missing(job: Job) -> bool:
    is_loaded = job.signature in job.kernel.signatures
    return not is_loaded and not any(cache.read(job.key, processor) for processor in processors.runnable())


def _compile_here(job: Job) -> None:
    kernel, signature, key = job
    if numba.config.DISABLE_JIT:
        refuse_without_jit()
    with _without_debug_log():
        type(kernel).compile(kernel, signature)
    if numba_internals.can_share() and (code := numba_internals.dump(kernel, signature)):
        cache.write(key, processors.NATIVE, code)


@contextmanager
def _without_debug_log() -> Iterator[None]:
    """Numba logs thousands of lines a kernel. Those of other threads are not ours to drop."""
    thread = threading.get_ident()

    def passes(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING or threading.get_ident() != thread

    names = [name for name in list(logging.root.manager.loggerDict) if name.startswith("numba.")]
    for name in names:
        logging.getLogger(name).addFilter(passes)
    try:
        yield
    finally:
        for name in names:
            logging.getLogger(name).removeFilter(passes)


def _announce() -> None:
    """Nobody expects this wait, so a terminal is told of it, once, and not again by every worker."""
    if is_announced.is_set():
        return
    is_announced.set()
    is_worker = multiprocessing.parent_process() is not None
    if sys.stderr and sys.stderr.isatty() and not (is_worker and _worker_number() > 1):
        print("torchfractal: compiling for this processor; later runs will start at once", file=sys.stderr)


def _worker_number() -> int:
    number = multiprocessing.current_process().name.rpartition("-")[2]
    return int(number) if number.isdecimal() else 1
