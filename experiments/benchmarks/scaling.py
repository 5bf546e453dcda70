"""Time and memory on large images: ``python -m experiments.benchmarks.scaling DATA``.

The image is a mosaic of Kodak's, each enlarged by two, since a large photograph is smooth at its own pixels.
Every measurement runs in a process of its own.
"""

import math
import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, TypeVar
from unittest import mock

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from experiments.benchmarks.kodak import data_parser, kodak_paths
from experiments.timing import best_times, peak_megabytes
from torchfractal import decode, encode, psnr
from torchfractal.codec import tiling

CROP = 512

Result = TypeVar("Result")


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # the whole process at its peak, torch included


def mosaic(paths: list[Path], height: int, width: int) -> Tensor:
    image = torch.zeros(3, height, width, dtype=torch.uint8, device="cpu")
    # The pitch is no multiple of a block, so that no two copies are coded alike.
    corners = [(top, left) for top in range(0, height, 1001) for left in range(0, width, 1501)]
    for number, (top, left) in enumerate(corners):
        photo = Image.open(paths[number % len(paths)]).convert("RGB")
        photo = photo if photo.width >= photo.height else photo.transpose(Image.Transpose.ROTATE_90)
        piece = torch.from_numpy(np.array(photo.resize((1501, 1001), Image.Resampling.LANCZOS))).permute(
            2, 0, 1
        )
        image[:, top : top + 1001, left : left + 1501] = piece[:, : height - top, : width - left]
    return image


def encoding(paths: list[Path], sides: tuple[int, int], file: Path, threads: int) -> Cost:
    torch.set_num_threads(threads)
    image = mosaic(paths, *sides)
    encode(image[:, :256, :256])  # to warm up
    return _cost(lambda: encode(image).save(file), 1)


def decoding(file: Path, threads: int, repeats: int, view: dict[str, Any]) -> Cost:
    torch.set_num_threads(threads)
    return _cost(lambda: decode(file, max_pixels=None, **view), 1 + repeats)


def beside_one_tile(paths: list[Path], sides: tuple[int, int], file: Path) -> tuple[float, float]:
    """What tiles add to the size of the file, as a share, and to its PSNR."""
    image = mosaic(paths, *sides)
    with mock.patch.object(tiling, "LARGEST_WHOLE", math.inf):
        whole = encode(image).to_bytes()
    return file.stat().st_size / len(whole) - 1, psnr(image, decode(file)) - psnr(image, decode(whole))


def _cost(job: Callable[[], object], repeats: int) -> Cost:
    return Cost(best_times({"job": job}, repeats)["job"], peak_megabytes())


def in_fresh_process(job: Callable[..., Result], *arguments: object) -> Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def report(paths: list[Path], megapixels: float, file: Path, repeats: int, thorough: bool) -> None:
    height = round(math.sqrt(0.75e6 * megapixels))
    sides = height, height * 4 // 3
    pixels, side = math.prod(sides), min(CROP, height)
    print(f"{pixels / 1e6:.2f} megapixels RGB, which themselves take {3 * pixels / 1e6:.0f} MB")

    def timed(name: str, job: Callable[[int], Cost]) -> Cost:
        cost = job(2)
        gain = f"; {job(1).seconds / cost.seconds:.2f}× as fast as on one" if thorough else ""
        pace = f"{cost.seconds:.2f} s on two threads, {1e9 * cost.seconds / pixels:.0f} ns a pixel"
        print(f"  {name}: peak {cost.megabytes:.0f} MB, {pace}{gain}", flush=True)
        return cost

    timed("encode", partial(in_fresh_process, encoding, paths, sides, file))
    whole = timed("decode", lambda threads: in_fresh_process(decoding, file, threads, repeats, {}))
    crop = (sides[0] - side) // 2, (sides[1] - side) // 2, side, side
    for view in ({"crop": crop}, {"scale": 0.125}):
        cost = in_fresh_process(decoding, file, 2, repeats, view)
        print(
            f"  {view}: peak {cost.megabytes:.0f} MB, {cost.seconds / whole.seconds:.3f} of that time",
            flush=True,
        )
    if thorough:
        growth, gain = in_fresh_process(beside_one_tile, paths, sides, file)
        print(
            f"  {8 * file.stat().st_size / pixels:.2f} bpp; against no tiles {growth:+.2%} and {gain:+.3f} dB"
        )


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument(
        "--megapixels",
        type=float,
        nargs="+",
        default=[48, 200],
        help="the first is also coded on one thread, and without tiles, which takes 6 GB (default: 48 200)",
    )
    parser.add_argument("--repeats", type=int, default=2, help="the best of this many decodings counts")
    args = parser.parse_args(argv)
    with TemporaryDirectory() as folder:
        for number, megapixels in enumerate(args.megapixels):
            report(kodak_paths(args.data), megapixels, Path(folder, "mosaic.frac"), args.repeats, not number)


if __name__ == "__main__":
    main()
