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
from torch import Tensor

from experiments import networks
from experiments.benchmarks.kodak import data_parser, reduced_photographs
from torchfractal import decode, encode
from torchfractal._support.heap import expect_large_blocks
from torchfractal._support.storage import write_atomically
from torchfractal.comparison.curves import OURS, Curve, Point, bd_rate, frontier
from torchfractal.comparison.figures import draw_fidelity
from torchfractal.comparison.peers import AVIF, JPEG, WEBP, Peer
from torchfractal.io.pillow import from_pil, to_pil
from torchfractal.methods import Adaptive

MODELS, WITHOUT_MAPS = 'tune="models"', "the same with fractal=False"
_CACHE = Path("results", "features")

RoundTrip = Callable[[Tensor, int], tuple[int, Tensor]]  # an image and a quality to the bytes and the image


class Codec(NamedTuple):
    round_trip: RoundTrip
    qualities: tuple[int, ...]  # about those of JPEG from 40 to 90
    usual: int  # the one of them that datasets use, or the default


class Score(NamedTuple):
    bytes: float  # of an image, on average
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
    "JPEG": Codec(partial(_pillow, JPEG), (40, 75, 90), 90),
    "WebP": Codec(partial(_pillow, WEBP), (45, 78, 90), 90),
    "AVIF": Codec(partial(_pillow, AVIF), (42, 60, 75, 84), 75),
    "JPEG XL": Codec(_jpeg_xl, (45, 75, 90), 90),
    'tune="psnr"': Codec(partial(_ours, Adaptive()), (52, 75, 86), 75),
    'tune="perceptual"': Codec(partial(_ours, Adaptive(tune="perceptual")), (40, 60, 75, 84), 75),
    MODELS: Codec(partial(_ours, Adaptive(tune="models")), (35, 55, 75, 82), 75),
    WITHOUT_MAPS: Codec(partial(_ours, Adaptive(fractal=False, tune="models")), (35, 55, 75), 75),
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
            digest = hashlib.sha256(b"".join(image.numpy().tobytes() for image in (*images, *decoded)))
            for network in names:
                if not (file := _CACHE / f"{network}-{digest.hexdigest()[:20]}.json").exists():
                    original, response = originals(network), networks.response(network, list(decoded))
                    _CACHE.mkdir(parents=True, exist_ok=True)
                    write_atomically(
                        file, json.dumps([response.fidelity(original), response.agreement(original)]).encode()
                    )
                found[network][codec].append(Score(fmean(sizes), *json.loads(file.read_bytes())))
    return found


def curve_of(points: list[Score]) -> Curve:
    return frontier(Point(point.bytes, point.fidelity) for point in points)


def report(network: str, found: dict[str, list[Score]]) -> None:
    print(f"{network}: the BD-rate of {MODELS} against each codec, and that codec at its usual quality")
    for name, points in found.items():
        rate, codec = bd_rate(curve_of(found[MODELS]), curve_of(points)), CODECS[name]
        size, fidelity, agreement = points[codec.qualities.index(codec.usual)]
        print(
            f"  {name:28} {'none' if rate is None else f'{rate:+6.1f}%'}   at {codec.usual}: "
            f"{size / 1000:.1f} kB, {fidelity:.1f} dB"
            + ("" if agreement is None else f", top-1 agreement {agreement:.1%}")
        )


def draw(found: dict[str, dict[str, list[Score]]], path: Path) -> None:
    def curves(network: str) -> dict[str, Curve]:
        shown = {name: points for name, points in found[network].items() if name != WITHOUT_MAPS}
        return {OURS if name == MODELS else name: curve_of(points) for name, points in shown.items()}

    write_atomically(path, draw_fidelity({network: curves(network) for network in found}))


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--images", default="imagenet", help="the folder in DATA (default: imagenet)")
    parser.add_argument("--short-side", type=int, default=320, help="of the images (default: 320)")
    parser.add_argument("--networks", nargs="+", choices=networks.NETWORKS, default=["ResNet-50", "DINOv2-S"])
    parser.add_argument("--against", nargs="+", choices=CODECS, default=list(CODECS), help="by default, all")
    parser.add_argument("--plot", type=Path, help="draw the curves into this PNG file")
    args = parser.parse_args(argv)
    expect_large_blocks()
    images = [
        from_pil(image).pixels for image in reduced_photographs(args.data / args.images, args.short_side)
    ]
    found = scores(images, args.networks, list(dict.fromkeys([*args.against, MODELS])))
    for network in found:
        report(network, found[network])
    if args.plot:
        draw(found, args.plot)


if __name__ == "__main__":
    main()
