"""Time per pixel and memory at 1.2 and 12 megapixels: ``python -m experiments.benchmarks.scaling DATA``."""

import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import torch

import torchfractal
from experiments.benchmarks.kodak import data_parser, kodak_paths
from experiments.timing import best_times, peak_megabytes

# Copies, down and across, of a stack of three images: both sizes hold the same mix of content.
TILINGS = ((1, 1), (2, 5))


class Cost(NamedTuple):
    pixels: int
    seconds: float
    megabytes: float  # the whole process at its peak, torch included


def encoding_cost(paths: list[Path], tiling: tuple[int, int], file: Path, repeats: int) -> Cost:
    images = [torchfractal.read_image(path) for path in paths]
    landscapes = [image if image.shape[2] >= image.shape[1] else image.mT for image in images]
    stack, (down, across) = torch.cat(landscapes, dim=1), tiling
    # Each column is shifted, or the encoder would see a tiled pattern and code it exactly.
    mosaic = stack.repeat(1, down, across)
    for shift, column in enumerate(mosaic.chunk(across, 2)):
        column.copy_(column.roll(shift, 1))
    torchfractal.encode(images[0])  # to warm up
    return _cost(lambda: torchfractal.encode(mosaic).save(file), mosaic[0].numel(), repeats)


def decoding_cost(warm_up: bytes, file: Path, pixels: int, repeats: int) -> Cost:
    torchfractal.decode(warm_up)
    data = file.read_bytes()
    return _cost(lambda: torchfractal.decode(data), pixels, repeats)


def _cost(job: Callable[[], object], pixels: int, repeats: int) -> Cost:
    return Cost(pixels, best_times({"job": job}, repeats)["job"], peak_megabytes())


def in_fresh_process(job: Callable[..., Cost], *arguments: object) -> Cost:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--repeats", type=int, default=2, help="the best of this many runs counts")
    args = parser.parse_args(argv)
    paths = kodak_paths(args.data)
    paths = [paths[third * len(paths) // 3] for third in range(3)]
    # Only a corner: a child's peak memory starts from its parent's, which must stay small.
    warm_up = torchfractal.encode(torchfractal.read_image(paths[0])[:, :128, :128]).to_bytes()
    costs: dict[str, list[Cost]] = {"encode": [], "decode": []}
    with TemporaryDirectory() as folder:
        file = Path(folder, "mosaic.frac")
        for tiling in TILINGS:
            encoding = in_fresh_process(encoding_cost, paths, tiling, file, args.repeats)
            decoding = in_fresh_process(decoding_cost, warm_up, file, encoding.pixels, args.repeats)
            print(
                f"{encoding.pixels / 1e6:.2f} megapixels, {8 * file.stat().st_size / encoding.pixels:.2f} bpp"
            )
            for name, cost in (("encode", encoding), ("decode", decoding)):
                costs[name].append(cost)
                pace = f"{1e9 * cost.seconds / cost.pixels:.0f} ns a pixel"
                print(f"  {name}: {cost.seconds:.2f} s, {pace}, peak {cost.megabytes:.0f} MB", flush=True)
    for name, (small, large) in costs.items():
        ratio = large.seconds / large.pixels / (small.seconds / small.pixels)
        print(f"{name}: {ratio:.2f}× the time per pixel at the larger size")


if __name__ == "__main__":
    main()
