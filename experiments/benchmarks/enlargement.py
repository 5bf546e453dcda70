"""Decoding at scale 2 beside bicubic enlargement: ``python -m experiments.benchmarks.enlargement DATA``."""

from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

from PIL import Image

import torchfractal
from experiments.benchmarks.kodak import data_parser, kodak_paths
from torchfractal.images.pillow import to_pil

QUALITIES = (30, 60, 75, 90)


def measure(path: Path, quality: int) -> tuple[float, float, float]:
    """The halved image's bpp, then PSNR against the original of scale 2 and of bicubic enlargement."""
    image = torchfractal.read_image(path)
    truth = to_pil(image[:, : image.shape[1] // 2 * 2, : image.shape[2] // 2 * 2])
    code = torchfractal.encode(truth.reduce(2), quality=quality)
    data = code.to_bytes()
    fractal = torchfractal.decode(data, scale=2)
    bicubic = to_pil(torchfractal.decode(data)).resize(truth.size, Image.Resampling.BICUBIC)
    return code.bpp, torchfractal.psnr(truth, fractal), torchfractal.psnr(truth, bicubic)


def main(argv: Sequence[str] | None = None) -> None:
    paths = kodak_paths(data_parser(__doc__).parse_args(argv).data)
    print("Originals halved by 2×2 means; mean PSNR against the originals")
    for quality in QUALITIES:
        rows = [measure(path, quality) for path in paths]
        bpp, fractal, bicubic = map(fmean, zip(*rows, strict=True))
        wins = sum(ours > theirs for _, ours, theirs in rows)
        print(
            f"quality {quality}, {bpp:.2f} bpp: scale=2 {fractal:.2f} dB, bicubic {bicubic:.2f} dB "
            f"({fractal - bicubic:+.2f}); ahead on {wins} of {len(rows)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
