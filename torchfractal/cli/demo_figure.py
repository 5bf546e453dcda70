"""The demo's figure: the original, the result and any partition, above the first decoding passes."""

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from torch import Tensor

import torchfractal
from torchfractal.codec.code import FractalCode, file_of
from torchfractal.codec.inspection import leaves
from torchfractal.comparison.panels import show, to_png
from torchfractal.comparison.partition_figure import show_partition

# With the start they fill one row, and later passes change too little to see.
_PASSES = 4
_GREY = 128

# Sizes are in inches. This many pixels across show the sample photograph's blocks.
_WIDTH, _DPI = 11.0, 140
_CAPTIONS_HEIGHT = 1.5
# A panorama or a strip is centred in a panel whose height over width stays within these.
_FLATTEST, _TALLEST = 0.25, 1.3


def draw_decoding(original: Tensor, code: FractalCode, decoded: Tensor, size: str) -> bytes:
    """Return the figure as a PNG file. The images are ``[C, H, W]`` on the CPU, with 1 to 4 channels."""
    channels, height, width = code.shape
    row_height = _WIDTH * min(max(height / width, _FLATTEST), _TALLEST)
    partitioned = leaves(file_of(code)) is not None
    columns = 3 if partitioned else 2
    rows = (row_height / columns, row_height / (_PASSES + 1))
    figure = Figure(figsize=(_WIDTH, sum(rows) + _CAPTIONS_HEIGHT), dpi=_DPI, layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=rows)

    def fidelity(image: Tensor) -> str:
        return f"{float(torchfractal.psnr(original, image)):.2f} dB"

    left, right, *rest = _row(figure, grid[0], columns)
    show(left, original, "Original", f"{width} × {height} pixels")
    show(right, decoded, "Decoded", f"{size}, {fidelity(decoded)}")
    if partitioned:
        legend = show_partition(rest[0], code, decoded)
        figure.legend(handles=legend, loc="outside upper right", ncols=len(legend), frameon=False)

    first, *others = _row(figure, grid[1], _PASSES + 1)
    start = torch.full(code.shape, _GREY, dtype=torch.uint8, device="cpu")
    if channels in (2, 4):
        start[-1] = 255
    show(first, start, "Start", "flat grey")
    passes = torchfractal.decode_passes(code, device="cpu", start=start, passes=_PASSES)
    for number, (axes, image) in enumerate(zip(others, passes, strict=True), start=1):
        show(axes, image, f"Pass {number}", fidelity(image))

    return to_png(figure)


def _row(figure: Figure, place: SubplotSpec, count: int) -> list[Axes]:
    cells = place.subgridspec(1, count)
    return [figure.add_subplot(cells[column]) for column in range(count)]
