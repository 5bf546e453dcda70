"""Loading speed against file size: ``python -m experiments.benchmarks.loading_curves DATA``."""

from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from matplotlib.figure import Figure
from PIL import Image
from torchvision.io import decode_webp

from experiments.benchmarks.features import CODECS, MODELS
from experiments.benchmarks.kodak import data_parser, reduced_photographs
from experiments.benchmarks.loader import (
    CROP,
    DECODE,
    Files,
    Route,
    as_tensor,
    crop_through_pillow,
    least_times,
    through_torchvision,
)
from experiments.benchmarks.speed import one_thread
from torchfractal import encode
from torchfractal._support.storage import write_atomically
from torchfractal.comparison.curves import OURS
from torchfractal.comparison.figures import STYLES
from torchfractal.comparison.panels import to_png
from torchfractal.comparison.peers import AVIF, JPEG, WEBP

_PEERS = {peer.name: peer for peer in (JPEG, WEBP, AVIF)}
_QUALITIES = {name: CODECS[name] for name in _PEERS} | {OURS: CODECS[MODELS]}
# The quickest way to a crop that torchvision or Pillow offers.
_LOADERS: dict[str, Callable[[bytes], object]] = {
    JPEG.name: lambda data: CROP(through_torchvision(data)),
    WEBP.name: lambda data: CROP(decode_webp(as_tensor(data))),
    AVIF.name: crop_through_pillow,
    OURS: DECODE,
}


class Point(NamedTuple):
    """One codec at one quality."""

    kilobytes: float  # of an image, on average
    crops: float  # a second


def _file_of(picture: Image.Image, codec: str, quality: int) -> bytes:
    if codec == OURS:
        return encode(picture, tune="models", quality=quality).to_bytes()
    return _PEERS[codec].encode(picture, quality)


def measure(pictures: list[Image.Image], repeats: int) -> dict[str, dict[int, Point]]:
    """The point of each codec at each of its qualities in the ``features`` benchmark."""
    settings = {
        f"{codec} {quality}": (codec, quality)
        for codec, ladder in _QUALITIES.items()
        for quality in ladder.qualities
    }
    files: Files = {name: [_file_of(one, *setting) for one in pictures] for name, setting in settings.items()}
    routes: dict[str, Route] = {name: (name, _LOADERS[codec]) for name, (codec, _) in settings.items()}
    with one_thread():
        seconds = least_times(routes, files, repeats)
    points: dict[str, dict[int, Point]] = {codec: {} for codec in _QUALITIES}
    for name, (codec, quality) in settings.items():
        points[codec][quality] = Point(fmean(map(len, files[name])) / 1000, 1 / seconds[name])
    return points


def draw(points: dict[str, dict[int, Point]]) -> bytes:
    """Return a PNG file of each codec's curve, with a large dot at its usual quality."""
    figure = Figure(figsize=(7.2, 3.6), dpi=120, layout="constrained")
    axes = figure.add_subplot()
    for codec, curve in points.items():
        (colour, dashes), usual = STYLES[codec], _QUALITIES[codec].usual
        axes.plot(*zip(*curve.values(), strict=True), "o", linestyle=dashes, color=colour, lw=1.3, ms=3)
        axes.plot(*curve[usual], "o", color=colour, ms=10)
        # The label goes to the right of a curve's end, and otherwise below the curve.
        offset, alignment = ((9, -3), "left") if usual == max(curve) else ((0, -19), "center")
        label = axes.annotate(f"{codec} at {usual}", curve[usual], offset, textcoords="offset points")
        label.set(color=colour, weight="bold", ha=alignment)
    axes.margins(x=0.28, y=0.12)
    axes.set(xlim=0, ylim=0, xlabel="kB an image", ylabel="Training crops a second, on one core")
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)
    note = "Large dots keep ResNet-50's features about equally well. Small dots are other qualities."
    figure.supxlabel(note, fontsize=8.5, color="0.35")
    return to_png(figure)


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--repeats", type=int, default=10, help="the best of this many runs counts")
    parser.add_argument("--plot", type=Path, help="draw the curves into this PNG file")
    args = parser.parse_args(argv)
    points = measure(reduced_photographs(args.data / "imagenet", 320), args.repeats)
    for codec, curve in points.items():
        for quality, (kilobytes, crops) in curve.items():
            print(f"{codec:12} at {quality}: {kilobytes:5.1f} kB, {crops:5.0f} crops a second")
    if args.plot:
        write_atomically(args.plot, draw(points))


if __name__ == "__main__":
    main()
