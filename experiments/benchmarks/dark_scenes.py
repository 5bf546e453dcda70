"""What fitting a quantizer gains on one kind of image: ``python -m experiments.benchmarks.dark_scenes DATA``.

It is fitted on the dark images of ``train/``, and scored on those of ``sipi/`` and ``kodak/``.
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean, median

from torch import Tensor

from experiments.study import grey, round_trip
from torchfractal import fit_quantizer, nn
from torchfractal.io.folders import list_images
from torchfractal.methods import Jacquin

# Mean greys below which a photograph, or a part of one, counts as dark.
DARK_PHOTOGRAPH, DARK_TILE = 80, 40
TILE = 128
MOST_TILES = 4  # from one photograph, so that no large one decides the score


def dark_photograph(image: Tensor) -> list[Tensor]:
    return [image] if image.float().mean() < DARK_PHOTOGRAPH else []


def dark_tiles(image: Tensor) -> list[Tensor]:
    tiles = image.unfold(1, TILE, TILE).unfold(2, TILE, TILE).flatten(1, 2).transpose(0, 1)
    return list(tiles[tiles.float().mean((1, 2, 3)) < DARK_TILE][:MOST_TILES])


KINDS: dict[str, Callable[[Tensor], list[Tensor]]] = {"tiles": dark_tiles, "photographs": dark_photograph}


def report(data: Path, kind: str, bits: int, epochs: int) -> None:
    training, held_out = (
        [
            dark
            for folder in folders
            for path in list_images(data / folder)
            for dark in KINDS[kind](grey(path))
        ]
        for folders in (["train"], ["sipi", "kodak"])
    )
    papers = nn.RotatedQuantizer(bits, bits)
    fitted = fit_quantizer(training, Jacquin(quantizer=papers), epochs=epochs).model
    before, after = ([round_trip(x, Jacquin(quantizer=q)).psnr for x in held_out] for q in (papers, fitted))
    gains = [new - old for old, new in zip(before, after, strict=True)]
    print(
        f"{bits}+{bits} bits, fitted on {len(training)} {kind}, scored on {len(held_out)}: "
        f"{fmean(before):.2f} to {fmean(after):.2f} dB; gain {fmean(gains):+.2f}, "
        f"median {median(gains):+.2f}, worst {min(gains):+.2f}, better on {sum(gain > 0 for gain in gains)}",
        flush=True,
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds train/, sipi/ and kodak/")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument(
        "--bits", nargs="+", type=int, default=(2, 3), help="for the scale and the offset each"
    )
    parser.add_argument("--epochs", type=int, default=4)
    args = parser.parse_args(argv)
    for kind in args.kinds:
        for bits in args.bits:
            report(args.data, kind, bits, args.epochs)


if __name__ == "__main__":
    main()
