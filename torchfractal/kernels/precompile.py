"""Compiling kernels before they are called, with a progress bar inside ``showing(True)``."""

import functools
import os
import threading
from collections.abc import Iterable

from torchfractal._support.cancellation import interruptibly
from torchfractal._support.progress import track
from torchfractal.kernels import cache, loading, numba_internals, processors, signatures
from torchfractal.kernels.compile_pool import Job, pool


def prepare(task: str) -> None:
    """Load or compile what one of the recorded tasks needs, so that its first run is as fast as any."""
    jobs = _jobs(signatures.names(task))
    for job in track(jobs, "compiling"):
        interruptibly(functools.partial(loading.obtain, job, lambda: jobs))


def fill_cache(names: Iterable[str]) -> None:
    """Store these kernels for the ``portable`` processors, where any user can read them."""
    if not numba_internals.can_share():
        raise RuntimeError("this release of Numba cannot store compiled code; update torchfractal")
    jobs = _jobs(names)
    work = [(processor, job) for processor in processors.portable() for job in jobs]
    cache.make_folder(umask_applies=False)
    missing = [(processor, job) for processor, job in work if not cache.read(job.key, processor)]
    if missing and not os.access(cache.folder(), os.W_OK):
        raise _unwritable()
    for processor, job in track(missing, "compiling"):
        interruptibly(functools.partial(_store, job, processor, jobs))
    for processor, job in work:
        cache.share(job.key, processor)


def _jobs(names: Iterable[str]) -> list[Job]:
    """The largest first, as the pool takes them, so that the bar moves evenly."""
    jobs = [Job.of(*signatures.find(name)) for name in names]
    return sorted(jobs, key=lambda job: -cache.code_size(job.kernel.py_func))


def _store(job: Job, processor: str, jobs: list[Job], stop: threading.Event) -> None:
    if not pool(processor).code(job, lambda: jobs, stop):
        raise RuntimeError(
            f"another process could not compile {job.kernel.__name__} for {processor}; "
            "check that Python can start one, and that it has enough memory"
        )
    if not cache.read(job.key, processor):
        raise _unwritable()


def _unwritable() -> OSError:
    return OSError(
        f"cannot write to {cache.folder()}; set TORCHFRACTAL_CACHE to a folder of your own with room"
    )
