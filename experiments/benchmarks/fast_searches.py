"""Fast against exhaustive search: ``python -m experiments.benchmarks.fast_searches DATA``."""

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

import torchfractal
from experiments.study import grey
from torchfractal._settings import SEARCHES
from torchfractal.methods import Jacquin

IMAGES = ("lena", "barbara", "boat", "peppers", "baboon")
ALLOWED_LOSS = 1.3  # in dB


def measure(image: Tensor, search: str) -> tuple[float, float]:
    """This thread's seconds to encode at 4×4 and step 2, and the PSNR decoded from the bytes."""
    start = time.thread_time()
    code = torchfractal.encode(image, Jacquin(block=4, step=2, search=search))
    seconds = time.thread_time() - start
    return seconds, torchfractal.psnr(image, torchfractal.decode(code.to_bytes()))


def report(folder: Path) -> bool:
    """Print each search's time and PSNR, and return whether the fast ones keep their promise."""
    holds = True
    for name in IMAGES:
        image = grey(folder / f"{name}.png")
        exhaustive_seconds, exhaustive_psnr = measure(image, "exact")
        print(f"{name:8} {'exhaustive':12} {exhaustive_seconds:5.2f} s {exhaustive_psnr:.2f} dB")
        for search in SEARCHES[1:]:
            seconds, psnr = measure(image, search)
            holds &= seconds < exhaustive_seconds and exhaustive_psnr - psnr <= ALLOWED_LOSS
            print(
                f"{name:8} {search:12} {seconds:5.2f} s {psnr:.2f} dB "
                f"({exhaustive_seconds / seconds:.1f}× the speed, {psnr - exhaustive_psnr:+.2f} dB)",
                flush=True,
            )
    print(f"Each is faster and loses at most {ALLOWED_LOSS} dB: {'holds' if holds else 'does not hold'}")
    return holds


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds classic/")
    folder, threads = parser.parse_args(argv).data / "classic", torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return int(not report(folder))
    finally:
        torch.set_num_threads(threads)


if __name__ == "__main__":
    sys.exit(main())
