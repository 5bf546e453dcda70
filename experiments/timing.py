"""Wall time and peak memory."""

import math
import resource
import sys
import time
from collections.abc import Callable, Mapping


def best_times(
    jobs: Mapping[str, Callable[[], object]], repeats: int = 5, wait: Callable[[], None] = lambda: None
) -> dict[str, float]:
    """Each job's shortest time in seconds. Jobs take turns, so a slow spell affects them all alike.

    ``wait`` is called before each reading of the clock, for a GPU to finish its work.
    """
    best = dict.fromkeys(jobs, math.inf)
    for _ in range(repeats):
        for name, job in jobs.items():
            wait()
            start = time.perf_counter()
            job()
            wait()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def peak_megabytes() -> float:
    """The most memory that this process has held so far."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
