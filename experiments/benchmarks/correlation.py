"""Correlation against exhaustive search, in time: ``python -m experiments.benchmarks.correlation DATA``."""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch

import torchfractal
from experiments.study import grey
from experiments.timing import best_times
from torchfractal.methods import Method
from torchfractal.methods.correlation.method import BASELINE, SpatialCorrelation, TextureCorrelation

IMAGES = ("lena", "barbara", "boat", "peppers", "baboon", "airplane")
CODERS: dict[str, Method[Any]] = {
    "baseline": BASELINE,
    "spatial": SpatialCorrelation(),
    "texture": TextureCorrelation(),
}


def report(path: Path, repeats: int) -> None:
    image = grey(path)
    for coder in CODERS.values():
        torchfractal.encode(image[:, :32, :32], coder)  # compiles or loads the kernels
    jobs = {name: partial(torchfractal.encode, image, coder) for name, coder in CODERS.items()}
    seconds = best_times(jobs, repeats)
    baseline = seconds.pop("baseline")
    ratios = ", ".join(f"{name} {time / baseline:.2f}×" for name, time in seconds.items())
    print(f"{path.stem:10} baseline {baseline:.2f} s, {ratios}", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds classic/")
    parser.add_argument("--images", nargs="+", default=IMAGES, help="names in classic/")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=3)
    args, threads = parser.parse_args(argv), torch.get_num_threads()
    torch.set_num_threads(args.threads)
    try:
        for name in args.images:
            report(args.data / "classic" / f"{name}.png", args.repeats)
    finally:
        torch.set_num_threads(threads)


if __name__ == "__main__":
    main()
