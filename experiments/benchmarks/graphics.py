"""Screenshots and lossless files beside other codecs: ``python -m experiments.benchmarks.graphics DATA``."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from experiments.benchmarks.kodak import cached_curve, data_parser, kodak_paths
from experiments.benchmarks.speed import Jobs, one_thread, opened, report, saved
from experiments.masks import regions
from torchfractal import decode, encode, read_image
from torchfractal.comparison.curves import Curve, Point, bd_rate, frontier
from torchfractal.comparison.peers import AVIF_FOR_PSNR
from torchfractal.comparison.sweeps import our_sample
from torchfractal.io.folders import list_images
from torchfractal.io.pillow import to_pil
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.encoder.graphics import are_graphics

PARTS = ("lossy", "lossless", "speed", "masks")
SIDE, HIGHEST_PSNR = 768, 50.0
QUALITIES = (2, 8, 18, 35, 55, 75, 90, 100)
LOSSLESS_PEERS: dict[str, dict[str, Any]] = {"PNG": {}, "WEBP": {"lossless": True, "exact": True}}


def screenshots(data: Path) -> dict[str, Tensor]:
    paths = list_images(data / "screens")
    return {path.stem: read_image(path)[:3, :SIDE, :SIDE].contiguous() for path in paths}


def up_to_highest(points: Sequence[Point]) -> Curve:
    """The curve, cut where it reaches ``HIGHEST_PSNR``. An exact file counts as just that."""
    curve = frontier(Point(bpp, HIGHEST_PSNR if math.isinf(psnr) else psnr) for bpp, psnr in points)
    below = [point for point in curve if point.psnr < HIGHEST_PSNR]
    if not below or len(below) == len(curve):
        return below
    low, high = curve[len(below) - 1 : len(below) + 1]
    share = (HIGHEST_PSNR - low.psnr) / (high.psnr - low.psnr)
    return [*below, Point(low.bpp * (high.bpp / low.bpp) ** share, HIGHEST_PSNR)]


def report_lossy(images: dict[str, Tensor]) -> None:
    rates = []
    for name, image in images.items():
        ours = [our_sample(image, Adaptive(), quality=quality).point for quality in QUALITIES]
        largest = max(ours).bpp / encode(image, lossless=True).bpp
        rate = bd_rate(up_to_highest(ours), up_to_highest(cached_curve(image, AVIF_FOR_PSNR)))
        rates += [] if rate is None else [rate]
        shown = "no PSNR in common" if rate is None else f"{rate:+.1f}%"
        print(f"  {name:12} {shown}; the largest lossy file is {largest:.3f}× the lossless one", flush=True)
    if rates:
        print(f"BD-rate up to {HIGHEST_PSNR:g} dB against {AVIF_FOR_PSNR.name}: {fmean(rates):+.1f}%")


def report_lossless(title: str, images: list[Tensor]) -> None:
    files = [code.to_bytes() for code in encode(images, lossless=True)]
    assert all(map(torch.equal, decode(files), images))
    for peer, options in LOSSLESS_PEERS.items():
        theirs = [len(saved(to_pil(image), peer, **options)) for image in images]
        worst = max(len(file) / size for file, size in zip(files, theirs, strict=True))
        print(f"{title}, lossless: {sum(map(len, files)) / sum(theirs):.3f}× {peer}, at worst {worst:.3f}×")


def lossless_writing(image: Tensor) -> Jobs:
    peers = {peer: partial(saved, to_pil(image), peer, **flags) for peer, flags in LOSSLESS_PEERS.items()}
    return {"encode": lambda: encode(image, lossless=True), **peers}


def lossless_reading(image: Tensor) -> Jobs:
    ours = encode(image, lossless=True).to_bytes()
    peers = {
        peer: partial(opened, saved(to_pil(image), peer, **flags)) for peer, flags in LOSSLESS_PEERS.items()
    }
    return {"decode": lambda: decode(ours), **peers}


def beside_a_photograph(screenshot: Tensor, photograph: Tensor) -> Jobs:
    """Both at the default quality. The photograph is repeated up to the screenshot's size."""
    _, height, width = screenshot.shape
    tiled = photograph.repeat(1, -(-height // photograph.shape[1]), -(-width // photograph.shape[2]))
    files = encode(screenshot).to_bytes(), encode(tiled[:, :height, :width]).to_bytes()
    return {"screenshot": lambda: decode(files[0]), "a photograph": lambda: decode(files[1])}


def looking(photograph: Tensor) -> Jobs:
    levels = photograph[None].float()
    return {
        "looking": lambda: are_graphics(levels),
        "effort=1": lambda: encode(photograph, Adaptive(effort=1)),
    }


def report_masks(repeats: int) -> None:
    masks = [regions(480, 640, seed=seed) for seed in range(4)]
    peers = [saved(to_pil(mask), "PNG") for mask in masks]
    for fast_decode in (True, False):
        files = [code.to_bytes() for code in encode(masks, Adaptive(fast_decode=fast_decode), lossless=True)]
        jobs: list[Jobs] = [
            {"decode": partial(decode, file), "PNG": partial(opened, peer)}
            for file, peer in zip(files, peers, strict=True)
        ]
        share = sum(map(len, files)) / sum(map(len, peers))
        report(f"Masks with fast_decode={fast_decode}, {share:.2f} of PNG's bytes", jobs, repeats)


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="default: all")
    parser.add_argument("--repeats", type=int, default=3, help="the best of this many runs counts")
    args = parser.parse_args(argv)
    screens, kodak = screenshots(args.data), [read_image(path) for path in kodak_paths(args.data)]
    if "lossy" in args.only:
        report_lossy(screens)
    if "lossless" in args.only:
        report_lossless("Screenshots", list(screens.values()))
        report_lossless("Kodak", kodak)
    if "masks" in args.only:
        with one_thread():
            report_masks(10 * args.repeats)
    if "speed" in args.only:
        with one_thread():
            for title, images in (("Screenshots", list(screens.values())), ("Kodak", kodak[::8])):
                for jobs in (lossless_writing, lossless_reading):
                    report(f"{title}, lossless", list(map(jobs, images)), args.repeats)
            pairs = zip(screens.values(), kodak[::3] * len(screens), strict=False)
            report("Decoding", [beside_a_photograph(*pair) for pair in pairs], args.repeats)
            report("Looking for exact cells", list(map(looking, kodak[::8])), args.repeats)
        passed = sum(are_graphics(image[None].float())[0] for image in kodak)
        print(f"{passed} of {len(kodak)} Kodak images are taken for graphics, and also coded without loss")


if __name__ == "__main__":
    main()
