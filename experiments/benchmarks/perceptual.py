"""Sizes at equal perceived quality, beside AVIF: ``python -m experiments.benchmarks.perceptual DATA``.

It needs the ``ssimulacra2`` package, which ``pip install ".[benchmarks]"`` adds.
"""

import hashlib
import io
import json
import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import fmean

import torch
from torch import Tensor

from experiments.benchmarks.kodak import data_parser, kodak_paths
from experiments.similarity import ms_ssim
from torchfractal import read_image
from torchfractal._support.storage import write_atomically
from torchfractal.comparison.curves import Point, bd_rate, frontier
from torchfractal.comparison.peers import AVIF
from torchfractal.comparison.sweeps import Sample, our_sample, peer_sample
from torchfractal.io.pillow import to_pil
from torchfractal.methods import Adaptive

QUALITIES, AVIF_QUALITIES = (12, 35, 62, 85), (25, 45, 65, 82)
METRICS = ("SSIMULACRA 2", "MS-SSIM", "PSNR")
_CACHE = Path("results", "scores")


def ssimulacra2(first: Tensor, second: Tensor) -> float:
    """The package's score, which is slow, so it is kept for each pair of images."""
    from ssimulacra2 import compute_ssimulacra2

    file = _CACHE / f"{hashlib.sha256(torch.stack([first, second]).numpy().tobytes()).hexdigest()[:20]}.json"
    if not file.exists():
        files = io.BytesIO(), io.BytesIO()
        for image, buffer in zip((first, second), files, strict=True):
            to_pil(image).save(buffer, "BMP")
        _CACHE.mkdir(parents=True, exist_ok=True)
        write_atomically(file, json.dumps(compute_ssimulacra2(*files)).encode())
    return float(json.loads(file.read_bytes()))


def scores(image: Tensor, sample: Sample) -> list[Point]:
    values = ssimulacra2(image, sample.decoded), ms_ssim(image, sample.decoded), sample.point.psnr
    return [Point(sample.point.bpp, value) for value in values]


def rates(path: Path, tune: str) -> list[float | None]:
    """Our BD-rate against AVIF by each of ``METRICS``."""
    image = read_image(path)
    ours = [scores(image, our_sample(image, Adaptive(tune=tune), quality=quality)) for quality in QUALITIES]
    theirs = [scores(image, peer_sample(image, AVIF, quality)) for quality in AVIF_QUALITIES]
    curves = (map(frontier, zip(*points, strict=True)) for points in (ours, theirs))
    return list(map(bd_rate, *curves))


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--tune", choices=["perceptual", "psnr"], default="perceptual")
    parser.add_argument("--every", type=int, default=1, help="take every Nth image (default: all)")
    parser.add_argument("--jobs", type=int, help="single-threaded processes (default: one per core)")
    args = parser.parse_args(argv)
    paths, context = kodak_paths(args.data)[:: args.every], multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(args.jobs, context, torch.set_num_threads, (1,)) as pool:
        images = list(pool.map(rates, paths, [args.tune] * len(paths)))
    print(f"tune={args.tune} against AVIF's defaults: BD-rate")
    for metric, found in zip(METRICS, zip(*images, strict=True), strict=True):
        known = [rate for rate in found if rate is not None]
        print(
            f"  by {metric:13} {fmean(known):+6.2f}%  "
            f"({len(known)} images, {min(known):+.1f}% to {max(known):+.1f}%)"
        )


if __name__ == "__main__":
    main()
