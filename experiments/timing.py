"""Wall time and peak memory."""

import math
import resource
import sys
import time
from collections.abc import Callable, Mapping


def best_times(jobs: Mapping[str, Callable[[], object]], repeats: int = 5) -> dict[str, float]:
    """Each job's shortest time in seconds. Jobs take turns, so a slow spell affects them all alike."""
    best = dict.fromkeys(jobs, math.inf)
    for _ in range(repeats):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def peak_megabytes() -> float:
    """The most memory that this process has held so far."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
