"""Sizes at equal fidelity of pretrained features: ``python -m experiments.benchmarks.features DATA``.

It downloads the networks, and needs ``pip install ".[benchmarks]"``.
"""

import hashlib
import json
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import imagecodecs
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from torch import Tensor

from experiments import networks
from experiments.benchmarks.kodak import data_parser
from torchfractal import decode, encode, read_image
from torchfractal._support.heap import expect_large_blocks
from torchfractal._support.storage import write_atomically
from torchfractal.comparison.curves import Curve, Point, bd_rate, frontier
from torchfractal.comparison.peers import AVIF, JPEG, WEBP, Peer
from torchfractal.io.folders import list_images
from torchfractal.io.pillow import from_pil, to_pil
from torchfractal.methods import Adaptive

MODELS, WITHOUT_MAPS = 'tune="models"', "the same with fractal=False"
_CACHE = Path("results", "features")

RoundTrip = Callable[[Tensor, int], tuple[int, Tensor]]  # an image and a quality to the bytes and the image


class Codec(NamedTuple):
    round_trip: RoundTrip
    qualities: tuple[int, ...]  # about those of JPEG from 30 to 95
    usual: int  # the one of them that datasets use, or the default
    colour: str


class Score(NamedTuple):
    bpp: float
    fidelity: float
    agreement: float | None


def _ours(method: Adaptive, image: Tensor, quality: int) -> tuple[int, Tensor]:
    data = encode(image, method, quality=quality).to_bytes()
    return len(data), decode(data)


def _pillow(peer: Peer, image: Tensor, quality: int) -> tuple[int, Tensor]:
    data = peer.encode(to_pil(image), quality)
    return len(data), from_pil(peer.decode(data, "RGB")).pixels


def _jpeg_xl(image: Tensor, quality: int) -> tuple[int, Tensor]:
    data = imagecodecs.jpegxl_encode(image.permute(1, 2, 0).contiguous().numpy(), quality)
    return len(data), torch.from_numpy(imagecodecs.jpegxl_decode(data)).permute(2, 0, 1)


CODECS = {
    "JPEG": Codec(partial(_pillow, JPEG), (30, 55, 78, 90, 95), 90, "#777777"),
    "WebP": Codec(partial(_pillow, WEBP), (25, 55, 80, 90, 96), 90, "#009E73"),
    "AVIF": Codec(partial(_pillow, AVIF), (32, 46, 60, 75, 90), 75, "#CC79A7"),
    "JPEG XL": Codec(_jpeg_xl, (30, 60, 80, 90, 95), 90, "#0072B2"),
    'tune="psnr"': Codec(partial(_ours, Adaptive()), (38, 58, 75, 85, 91), 75, "#56B4E9"),
    'tune="perceptual"': Codec(
        partial(_ours, Adaptive(tune="perceptual")), (28, 52, 75, 84, 91), 75, "#E69F00"
    ),
    MODELS: Codec(partial(_ours, Adaptive(tune="models")), (18, 38, 60, 75, 85), 75, "#D55E00"),
    WITHOUT_MAPS: Codec(partial(_ours, Adaptive(fractal=False, tune="models")), (18, 38, 60, 75, 85), 75, ""),
}


def scores(
    images: list[Tensor], names: Sequence[str], codecs: Sequence[str]
) -> dict[str, dict[str, list[Score]]]:
    """By network and codec, for each quality. The networks are slow, so their answers are kept."""
    originals = cache(lambda network: networks.response(network, images))
    found: dict[str, dict[str, list[Score]]] = {network: {codec: [] for codec in codecs} for network in names}
    for codec in codecs:
        for quality in CODECS[codec].qualities:
            sizes, decoded = zip(*(CODECS[codec].round_trip(image, quality) for image in images), strict=True)
            bpp = fmean(8 * size / image[0].numel() for size, image in zip(sizes, images, strict=True))
            digest = hashlib.sha256(b"".join(image.numpy().tobytes() for image in (*images, *decoded)))
            for network in names:
                if not (file := _CACHE / f"{network}-{digest.hexdigest()[:20]}.json").exists():
                    pair = originals(network), networks.response(network, list(decoded))
                    _CACHE.mkdir(parents=True, exist_ok=True)
                    write_atomically(
                        file, json.dumps([networks.fidelity(*pair), networks.agreement(*pair)]).encode()
                    )
                found[network][codec].append(Score(bpp, *json.loads(file.read_bytes())))
    return found


def curve_of(points: list[Score]) -> Curve:
    return frontier(Point(point.bpp, point.fidelity) for point in points)


def report(network: str, found: dict[str, list[Score]]) -> None:
    print(f"{network}: the BD-rate of {MODELS} against each codec, and that codec at its usual quality")
    for name, points in found.items():
        rate, codec = bd_rate(curve_of(found[MODELS]), curve_of(points)), CODECS[name]
        bpp, fidelity, agreement = points[codec.qualities.index(codec.usual)]
        print(
            f"  {name:28} {'none' if rate is None else f'{rate:+6.1f}%'}   at {codec.usual}: {bpp:.2f} bpp, "
            f"{fidelity:.1f} dB" + ("" if agreement is None else f", top-1 agreement {agreement:.1%}")
        )


def draw(found: dict[str, dict[str, list[Score]]], path: Path) -> None:
    figure = Figure(figsize=(3.7 * len(found), 3.7), dpi=100, layout="constrained")
    for axes, network in zip(figure.subplots(1, len(found), squeeze=False)[0], found, strict=True):
        for name, points in found[network].items():
            if colour := CODECS[name].colour:
                style, width = "-" if "tune" in name else "--", 2.4 if name == MODELS else 1.2
                axes.plot(*zip(*curve_of(points), strict=True), style, color=colour, lw=width, label=name)
        axes.set(title=network, xscale="log", xlabel="Bits per pixel")
        axes.set_xticks([0.5, 1, 2], ["0.5", "1", "2"])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.grid(color="0.92")
    figure.axes[0].set_ylabel("Fidelity of features (dB)")
    figure.axes[0].legend(fontsize=8, frameon=False)
    figure.savefig(path)


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--images", default="objects/test", help="the folder in DATA (default: objects/test)")
    parser.add_argument(
        "--networks", nargs="+", choices=networks.NETWORKS, default=["ResNet-50", "DINOv2-S", "ViT-B"]
    )
    parser.add_argument("--against", nargs="+", choices=CODECS, default=list(CODECS), help="by default, all")
    parser.add_argument("--plot", type=Path, help="draw the curves into this file")
    args = parser.parse_args(argv)
    expect_large_blocks()
    images = [read_image(path) for path in list_images(args.data / args.images)]
    found = scores(images, args.networks, list(dict.fromkeys([*args.against, MODELS])))
    for network in found:
        report(network, found[network])
    if args.plot:
        draw(found, args.plot)


if __name__ == "__main__":
    main()
