"""The demo's figure: the original and the result, above the first decoding passes."""

import io

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from torch import Tensor

import torchfractal
from torchfractal.code import FractalCode

# With the start they fill one row, and later passes change too little to see.
_PASSES = 4
_GREY = 128

# Sizes are in inches. Two panels of this many pixels across show the sample photograph's blocks.
_WIDTH, _DPI = 10.0, 130
_CAPTIONS_HEIGHT = 1.2
# A panorama or a strip is centred in a panel whose height over width stays within these.
_FLATTEST, _TALLEST = 0.25, 1.3
# Larger images are averaged down to about this side first: matplotlib keeps float copies of each panel.
_LONGEST_SIDE = 1024


def draw_decoding(original: Tensor, code: FractalCode, decoded: Tensor, size: str) -> bytes:
    """Return the figure as a PNG file. The images are ``[C, H, W]`` on the CPU, with 1 to 4 channels."""
    channels, height, width = code.shape
    row_height = _WIDTH * min(max(height / width, _FLATTEST), _TALLEST)
    rows = (row_height / 2, row_height / (_PASSES + 1))
    figure = Figure(figsize=(_WIDTH, sum(rows) + _CAPTIONS_HEIGHT), dpi=_DPI, layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=rows)

    def fidelity(image: Tensor) -> str:
        return f"{float(torchfractal.psnr(original, image)):.2f} dB"

    left, right = _row(figure, grid[0], 2)
    _show(left, original, "Original", f"{width} × {height} pixels")
    _show(right, decoded, "Decoded", f"{size}, {fidelity(decoded)}")

    first, *others = _row(figure, grid[1], _PASSES + 1)
    start = torch.full(code.shape, _GREY, dtype=torch.uint8, device="cpu")
    if channels in (2, 4):
        start[-1] = 255
    _show(first, start, "Start", "flat grey")
    passes = torchfractal.decode_passes(code, device="cpu", start=start, passes=_PASSES)
    for number, (axes, image) in enumerate(zip(others, passes, strict=True), start=1):
        _show(axes, image, f"Pass {number}", fidelity(image))

    file = io.BytesIO()
    figure.savefig(file, format="png")
    return file.getvalue()


def _row(figure: Figure, place: SubplotSpec, count: int) -> list[Axes]:
    cells = place.subgridspec(1, count)
    return [figure.add_subplot(cells[column]) for column in range(count)]


def _show(axes: Axes, image: Tensor, title: str, caption: str) -> None:
    axes.imshow(_colours(image).numpy())
    axes.set_title(title, fontweight="bold")
    axes.set_xlabel(caption, color="0.3")
    axes.set(xticks=[], yticks=[])
    for spine in axes.spines.values():
        spine.set_color("0.8")


def _colours(image: Tensor) -> Tensor:
    """Turn ``[C, H, W]`` of any depth into RGB or RGBA floats ``[h, w, 3 or 4]`` in [0, 1]."""
    peak = 1 if image.is_floating_point() else torch.iinfo(image.dtype).max
    shrink = max(1, max(image.shape[1:]) // _LONGEST_SIDE)
    colours = torch.nn.functional.avg_pool2d(image.float() / peak, shrink, ceil_mode=True)
    if len(colours) <= 2:
        colours = torch.cat([colours[:1].expand(3, -1, -1), colours[1:]])
    return colours.clamp(0, 1).permute(1, 2, 0)
