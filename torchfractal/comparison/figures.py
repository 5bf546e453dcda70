"""Rate-distortion plots, and crops of several codecs side by side."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean

import torch.nn.functional as F
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator
from torch import Tensor

from torchfractal.comparison.curves import OURS, Curves, bd_rates, covers, mean_curves, psnr_at
from torchfractal.comparison.panels import legible, show, to_png
from torchfractal.comparison.peers import AVIF, AVIF_CAVEAT
from torchfractal.comparison.sweeps import Sample
from torchfractal.images.picture import to_unit

# Okabe and Ito's palette, and dashes besides, so that the curves differ without colour vision.
STYLES = {
    OURS: ("#D55E00", "-"),
    "JPEG": ("#777777", ":"),
    "WebP": ("#009E73", "-."),
    "JPEG 2000": ("#0072B2", "--"),
    "AVIF": ("#CC79A7", "-"),
    "AVIF for PSNR": ("#7B3294", "--"),
    "JPEG XL": ("#0072B2", ":"),
    'tune="psnr"': ("#56B4E9", "-"),
    'tune="perceptual"': ("#E69F00", "-"),
}
_CROP_SIDE = 160


def draw_curves(panels: Mapping[str, Sequence[Curves]], dpi: int = 150) -> bytes:
    """Return a PNG file with one panel for each titled set of images."""
    figure = Figure(figsize=(2.6 + 4.2 * len(panels), 4.6), dpi=dpi, layout="constrained")
    for number, (title, images) in enumerate(panels.items(), start=1):
        _plot(figure.add_subplot(1, len(panels), number), title, images)
    notes = ["BD-rate: the size of torchfractal's files against that codec's, at equal PSNR."]
    if any(AVIF.name in curves for images in panels.values() for curves in images):
        notes.append(AVIF_CAVEAT)
    figure.supxlabel("\n".join(notes), fontsize=8.5, color="0.35")
    return to_png(figure)


def draw_fidelity(
    panels: Mapping[str, Mapping[str, Sequence[tuple[float, float]]]], source_bytes: float | None = None
) -> bytes:
    """Return a PNG file with a panel for each title, of each codec's bytes an image and fidelity in dB."""
    figure = Figure(figsize=(2.2 + 3.2 * len(panels), 4), dpi=120, layout="constrained")
    for number, (title, curves) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(1, len(panels), number)
        for name, points in curves.items():
            (colour, dashes), width = STYLES[name], 2.2 if name == OURS else 1.3
            sizes, fidelities = [size / 1000 for size, _ in points], [fidelity for _, fidelity in points]
            axes.plot(
                sizes, fidelities, "o", linestyle=dashes, color=colour, lw=width, ms=1.6 * width, label=name
            )
        if source_bytes:
            axes.axvline(source_bytes / 1000, color="0.2", lw=0.8, label="the sources' size")
        axes.set(
            xscale="log", xlabel="kB an image", ylabel="Fidelity of features (dB)" if number == 1 else ""
        )
        _style(axes, title, LogLocator(subs=(1, 2, 5)))
    figure.axes[0].legend(frameon=False, loc="upper left", fontsize=9)
    return to_png(figure)


def draw_crops(name: str, original: Tensor, samples: Mapping[str, Sample]) -> bytes:
    """Return a PNG file of the same detailed part of ``original`` ``[C, H, W]`` and of each codec's copy."""
    panels = [("Original", name, original)] + [
        (codec, f"{len(data):,} bytes, {point.bpp:.3f} bpp, {point.psnr:.2f} dB", decoded)
        for codec, (data, decoded, point) in samples.items()
    ]
    columns = 2 if len(panels) in (2, 4) else 3
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(3.5 * columns, 3.9 * rows + 0.3), dpi=150, layout="constrained")
    top, left = _busiest_corner(original)
    for number, (title, caption, image) in enumerate(panels, start=1):
        crop = image[:, top : top + _CROP_SIDE, left : left + _CROP_SIDE]
        show(figure.add_subplot(rows, columns, number), crop, title, caption)
    caveat = f" {AVIF_CAVEAT}" if AVIF.name in samples else ""
    figure.supxlabel(f"Sizes and PSNR are of the whole image.{caveat}", fontsize=8.5, color="0.35", wrap=True)
    return to_png(figure)


def _plot(axes: Axes, title: str, images: Sequence[Curves]) -> None:
    curves, count = mean_curves(images)
    rates = bd_rates(images)
    for name, curve in curves.items():
        colour, dashes = STYLES[name]
        axes.plot(
            [point.bpp for point in curve],
            [point.psnr for point in curve],
            color=colour,
            linestyle=dashes,
            linewidth=2.2 if name == OURS else 1.3,
            marker="o" if count == 1 else "",
            markersize=4 if name == OURS else 2.5,
            zorder=3 if name == OURS else 2,
            label=f"{name} (BD-rate {fmean(rates[name]):+.1f}%)" if name in rates else name,
        )
    if any(curves.values()):
        axes.set_xscale("log")
        _frame(axes, curves)
    else:
        axes.text(0.5, 0.5, "Every file was lossless", ha="center", transform=axes.transAxes)
    if len(images) > 1:
        title += f", mean of {count}{'' if count == len(images) else f' of {len(images)}'} images"
    axes.set(xlabel="Bits per pixel", ylabel="PSNR (dB)")
    _style(axes, title, LogLocator(base=2))
    axes.legend(frameon=False, loc="upper left", fontsize=9)


def _style(axes: Axes, title: str, ticks: LogLocator) -> None:
    axes.set_title(legible(title), fontweight="bold", parse_math=False)
    axes.xaxis.set_major_locator(ticks)
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)


def _frame(axes: Axes, curves: Curves) -> None:
    """Show the rates of our curve, unless that would hide a peer: theirs run much further."""
    if len(curves[OURS]) < 2:
        return
    low, high = curves[OURS][0].bpp / 1.05, curves[OURS][-1].bpp * 1.05
    if any(curve[0].bpp > high or curve[-1].bpp < low for curve in curves.values()):
        return
    seen = [point.psnr for curve in curves.values() for point in curve if low <= point.bpp <= high]
    seen += [psnr_at(curve, end) for curve in curves.values() for end in (low, high) if covers(curve, end)]
    axes.set(xlim=(low, high), ylim=(min(seen) - 0.5, max(seen) + 0.5))


def _busiest_corner(image: Tensor) -> tuple[int, int]:
    """The top and left of the crop in which neighbouring pixels differ most."""
    grey = to_unit(image).mean(0, keepdim=True)
    detail = (grey - F.avg_pool2d(grey, 3, 1, 1, count_include_pad=False)).abs()
    stride = _CROP_SIDE // 4
    window = (min(_CROP_SIDE, grey.shape[1]), min(_CROP_SIDE, grey.shape[2]))
    scores = F.avg_pool2d(detail, window, stride)[0]
    row, column = divmod(int(scores.argmax()), scores.shape[1])
    return row * stride, column * stride
