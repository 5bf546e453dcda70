"""Warm coding times near 1 bpp beside Pillow's: ``python -m experiments.benchmarks.speed DATA``."""

from bisect import bisect_left
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

import torchfractal
from experiments.benchmarks.kodak import data_parser, kodak_paths
from experiments.timing import best_times
from torchfractal.comparison.peers import AVIF, JPEG_2000
from torchfractal.images.pillow import to_pil
from torchfractal.methods import Adaptive

BPP = 1.0
RATIOS = {"encode": "AVIF encode", "effort 1": "AVIF encode", "decode": "JPEG 2000 decode"}


def quality_near(image: Tensor, method: Adaptive) -> int:
    @cache
    def excess(quality: int) -> float:
        return torchfractal.encode(image, method, quality=quality).bpp - BPP

    above = 1 + bisect_left(range(1, 100), 0.0, key=excess)
    return min(max(above - 1, 1), above, key=lambda quality: abs(excess(quality)))


def measure(path: Path, repeats: int) -> dict[str, float]:
    """Seconds for each job. Finding the settings beforehand also warms every codec."""
    image = torchfractal.read_image(path)
    picture, default, fastest = to_pil(image), Adaptive(), Adaptive(effort=1)
    quality, fast_quality = quality_near(image, default), quality_near(image, fastest)
    avif_quality = AVIF.setting_near(picture, BPP)
    encoders = {
        "encode": lambda: torchfractal.encode(image, default, quality=quality).to_bytes(),
        "effort 1": lambda: torchfractal.encode(image, fastest, quality=fast_quality).to_bytes(),
        "AVIF encode": lambda: AVIF.encode(picture, avif_quality),
    }
    files = {name: encode() for name, encode in encoders.items()}
    files |= {"decode": files["encode"], "JPEG 2000 decode": JPEG_2000.encode(picture, BPP)}
    decoders = {
        "decode": lambda: torchfractal.decode(files["decode"]),
        "JPEG 2000 decode": lambda: JPEG_2000.decode(files["JPEG 2000 decode"], picture.mode),
    }
    times = best_times({**encoders, **decoders}, repeats)
    print(path.name)
    for name, seconds in times.items():
        print(f"  {name:17} {1000 * seconds:6.0f} ms at {8 * len(files[name]) / image[0].numel():.2f} bpp")
    print(f"  {ratios(times)}", flush=True)
    return times


def ratios(times: dict[str, float]) -> str:
    return "; ".join(f"{ours} {times[ours] / times[theirs]:.2f}× {theirs}" for ours, theirs in RATIOS.items())


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--every", type=int, default=4, help="take every Nth image (default: 4)")
    parser.add_argument("--repeats", type=int, default=5, help="the best of this many runs counts")
    args = parser.parse_args(argv)
    print(f"torch has {torch.get_num_threads()} thread(s); Pillow's codecs have their defaults")
    images = [measure(path, args.repeats) for path in kodak_paths(args.data)[:: args.every]]
    print(f"Overall: {ratios({name: sum(times[name] for times in images) for name in images[0]})}")


if __name__ == "__main__":
    main()
