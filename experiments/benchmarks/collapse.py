"""What the check for a collapse costs and wins: ``python -m experiments.benchmarks.collapse DATA``."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from experiments.study import grey
from experiments.timing import best_times
from torchfractal import decode, encode, nn, psnr
from torchfractal.codec.batch import Batch
from torchfractal.io.folders import list_images
from torchfractal.io.inputs import as_pictures
from torchfractal.methods import Jacquin, Quadtree, SpatialCorrelation, TextureCorrelation
from torchfractal.methods.collapse import CollageCoder, have_collapsed
from torchfractal.ops.blocks import range_blocks

CODERS: dict[str, CollageCoder[Any]] = {
    "jacquin": Jacquin(),
    "linear 3+3": Jacquin(quantizer=nn.LinearQuantizer(3, 3)),
    "rotated 2+2": Jacquin(quantizer=nn.RotatedQuantizer(2, 2)),
    "rotated 3+3": Jacquin(quantizer=nn.RotatedQuantizer(3, 3)),
    "quadtree": Quadtree(),
    "quadtree, c=8": Quadtree(c=8),
    "spatial": SpatialCorrelation(),
    "texture": TextureCorrelation(),
}
TILE = 128  # a small pool collapses more often than a whole photograph's


@torch.no_grad()
def unchecked(image: Tensor, coder: CollageCoder[Any]) -> bytes:
    """The file of the first search."""
    batch = Batch.of(as_pictures(image)[0], coder, image.device)
    return batch.files(coder.match(batch.images))[0]


@torch.no_grad()
def cost(image: Tensor, coder: CollageCoder[Any], repeats: int) -> float:
    """The time of the check, as a share of an encoding without it."""
    # Timed by itself, since the difference between two encodings is smaller than their jitter.
    images, shape = image[None].float(), (len(image), image.shape[1], image.shape[2])
    symbols = coder.match(images)
    jobs: dict[str, Callable[[], object]] = {
        "encoding": lambda: unchecked(image, coder),
        "check": lambda: have_collapsed(coder.system(symbols, shape, image.device), images),
    }
    seconds = best_times(jobs, repeats)
    return seconds["check"] / seconds["encoding"]


def gains(tiles: Sequence[Tensor], coder: CollageCoder[Any]) -> str:
    won, warned = [], 0
    for tile in tiles:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            first, final = unchecked(tile, coder), encode(tile, coder).to_bytes()
        warned += bool(said)
        if said or final != first:
            won.append(psnr(tile, decode(final)) - psnr(tile, decode(first)))
    return f"{len(won)} of {len(tiles)} tiles collapse, {fmean(won or [0]):+.1f} dB won, {warned} warned of"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds classic/ and kodak/")
    parser.add_argument("--part", choices=("cost", "gains"), help="by default, both")
    parser.add_argument("--coders", nargs="+", choices=CODERS, default=CODERS)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args(argv)
    coders = {name: CODERS[name] for name in args.coders}
    if args.part != "gains":
        images = [grey(args.data / "classic" / f"{name}.png") for name in ("lena", "lena256")]
        for name, coder in coders.items():
            shares = [f"{cost(image, coder, args.repeats):.0%} at {image.shape[1]}" for image in images]
            print(f"{name:14} time {', '.join(shares)}", flush=True)
    if args.part != "cost":
        photographs = map(grey, list_images(args.data / "kodak"))
        tiles = [tile for image in photographs for tile in range_blocks(image, TILE).flatten(0, 2)[:, None]]
        for name, coder in coders.items():
            print(f"{name:14} {gains(tiles, coder)}", flush=True)


if __name__ == "__main__":
    main()
