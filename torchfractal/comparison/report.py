"""All that ``torchfractal compare`` measures, and its numbers as JSON."""

import json
from collections.abc import Mapping
from statistics import fmean
from typing import Any, NamedTuple

import PIL
from torch import Tensor

import torchfractal
from torchfractal._support.progress import track
from torchfractal.comparison.curves import OURS, Curves, bd_rate, bd_rates
from torchfractal.comparison.figures import draw_crops
from torchfractal.comparison.partition_figure import draw_partition
from torchfractal.comparison.peers import AVIF_CAVEAT, PEERS
from torchfractal.comparison.sweeps import our_curve, our_sample_near, peer_curve, peer_sample_near
from torchfractal.methods import Method


class Comparison(NamedTuple):
    """One image's curves, and for each peer that has no BD-rate the reason."""

    curves: Curves
    skipped: dict[str, str]


def compare(image: Tensor, method: Method[Any]) -> Comparison:
    """Trace our curve, on the device of ``image`` ``[C, H, W]``, and those of the peers."""
    curves, skipped = {OURS: our_curve(image, method)}, {}
    for peer in track(PEERS, "Other codecs"):
        try:
            curves[peer.name] = peer_curve(image.cpu(), peer)
        except ValueError as error:
            skipped[peer.name] = str(error)
        else:
            if bd_rate(curves[OURS], curves[peer.name]) is None:
                skipped[peer.name] = "its curve and ours have no PSNR in common"
    return Comparison(curves, skipped)


def illustrate(
    name: str, image: Tensor, method: Method[Any], curves: Curves, bpp: float
) -> tuple[bytes, bytes]:
    """PNG files of the crops and of the partition near ``bpp``, for the codecs that have ``curves``."""
    ours, original = our_sample_near(image, method, bpp), image.cpu()
    peers = [peer for peer in PEERS if peer.name in curves]
    samples = {peer.name: peer_sample_near(original, peer, ours.point.bpp) for peer in track(peers, "Crops")}
    code = torchfractal.FractalCode.from_bytes(ours.data)
    return draw_crops(name, original, {OURS: ours, **samples}), draw_partition(code, ours.decoded)


def to_json(comparisons: Mapping[str, Comparison], failed: Mapping[str, str], method: Method[Any]) -> bytes:
    def mean_rates(*images: Comparison) -> dict[str, float]:
        return {peer: fmean(rates) for peer, rates in bd_rates(image.curves for image in images).items()}

    numbers = {
        "versions": {"torchfractal": torchfractal.__version__, "pillow": PIL.__version__},
        "settings": method.settings(),
        "note": AVIF_CAVEAT,
        "bd_rate": mean_rates(*comparisons.values()),
        "images": {
            name: {
                "bd_rate": mean_rates(image),
                "curves": {codec: [p._asdict() for p in curve] for codec, curve in image.curves.items()},
                "skipped": image.skipped,
            }
            for name, image in comparisons.items()
        },
        "failed": failed,
    }
    return (json.dumps(numbers, indent=1) + "\n").encode()
