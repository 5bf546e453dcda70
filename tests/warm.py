"""Compile the common kernels once, for all test processes: ``python -m tests.warm [--checked]``.

``--checked`` compiles the decoder with bounds checking instead, as the fuzzers use it.
"""

import gc
import os
import sys
from pathlib import Path

CACHE = Path(__file__).parent.parent / ".pytest_cache" / "torchfractal"


def collect_garbage_rarely():
    """With torch and Numba loaded, each full collection has a great many objects to visit."""
    gc.set_threshold(50_000)


if __name__ == "__main__":
    os.environ["TORCHFRACTAL_CACHE"] = str(CACHE)
    collect_garbage_rarely()
    if "--checked" in sys.argv:
        from experiments import fuzz

        fuzz.main(["--count", "0"])
    else:
        import torchfractal
        from tests.pictures import screenshot

        torchfractal.decode(torchfractal.encode(screenshot(), bpp=1).to_bytes())
