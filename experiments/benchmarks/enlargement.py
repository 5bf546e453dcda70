"""``decode(scale=2)`` beside interpolation: ``python -m experiments.benchmarks.enlargement DATA``.

At scale 2 and quality 75 it exits with status 1 if a floor is missed.
"""

import sys
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from PIL.Image import Resampling

from experiments.benchmarks.kodak import data_parser, kodak_paths
from experiments.timing import best_times
from torchfractal import decode, encode, psnr, read_image
from torchfractal.io.pillow import to_pil

REDUCTIONS = Resampling.BOX, Resampling.BICUBIC, Resampling.LANCZOS
SCALE, QUALITY = 2, 75  # at which the floors apply
LEAST_GAIN = 0.5  # dB over bicubic enlargement, as a mean over the reductions


class Result(NamedTuple):
    ours: float  # dB over bicubic enlargement
    lanczos: float  # likewise
    enlarging: float  # seconds to decode at the scale
    decoding: float  # and at scale 1


def measure(path: Path, reduction: Resampling, scale: int, quality: int) -> Result:
    """Reduce an image, code it, and bring it back to its size."""
    image = read_image(path)
    height, width = (side // scale for side in image.shape[1:])
    truth = to_pil(image[:, : height * scale, : width * scale])
    data = encode(truth.resize((width, height), reduction), quality=quality).to_bytes()
    small = to_pil(decode(data))
    bicubic = psnr(truth, small.resize(truth.size, Resampling.BICUBIC))
    lanczos = psnr(truth, small.resize(truth.size, Resampling.LANCZOS))
    times = best_times({"enlarging": lambda: decode(data, scale), "decoding": lambda: decode(data)}, 2)
    return Result(psnr(truth, decode(data, scale)) - bicubic, lanczos - bicubic, **times)


def report(paths: Sequence[Path], reduction: Resampling, scale: int, quality: int) -> Result:
    """Print and return the means over the images."""
    results = [measure(path, reduction, scale, quality) for path in paths]
    mean = Result(*map(fmean, zip(*results, strict=True)))
    print(
        f"by {reduction.name.lower():8} scale={scale} {mean.ours:+.2f}, Lanczos {mean.lanczos:+.2f}; "
        f"ahead of Lanczos on {sum(one.ours > one.lanczos for one in results)} of {len(results)}; "
        f"{1000 * mean.enlarging:.0f} ms, {mean.enlarging / mean.decoding:.1f}× the time of scale=1",
        flush=True,
    )
    return mean


def floors_hold(means: Sequence[Result]) -> bool:
    gain = fmean(mean.ours for mean in means)
    floors = {
        "At least level with Lanczos after each reduction": all(mean.ours >= mean.lanczos for mean in means),
        f"{LEAST_GAIN} dB over bicubic on average ({gain:+.2f})": gain >= LEAST_GAIN,
    }
    for floor, holds in floors.items():
        print(f"{floor}: {'holds' if holds else 'does not hold'}")
    return all(floors.values())


def main(argv: Sequence[str] | None = None) -> int:
    parser = data_parser(__doc__)
    parser.add_argument("--scale", type=int, default=SCALE, help=f"(default: {SCALE})")
    parser.add_argument("--quality", type=int, default=QUALITY, help=f"(default: {QUALITY})")
    args = parser.parse_args(argv)
    print("Reduced, coded and enlarged again: mean dB over bicubic enlargement, against the originals")
    means = [report(kodak_paths(args.data), reduction, args.scale, args.quality) for reduction in REDUCTIONS]
    return int((args.scale, args.quality) == (SCALE, QUALITY) and not floors_hold(means))


if __name__ == "__main__":
    sys.exit(main())
