"""The adaptive coder's partition of luma, coloured by what each leaf holds."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from torch import Tensor

from torchfractal.codec import inspection
from torchfractal.codec.code import FractalCode, file_of
from torchfractal.comparison.panels import show, to_png
from torchfractal.images.picture import to_unit

# Indexed by 4 × exact + 2 × fractal + residual. Warm colours mark the fractal terms.
_KINDS = (
    ("mean only", (1.0, 1.0, 1.0, 0.0)),
    ("residual", (0.0, 0.45, 0.8, 0.22)),
    ("fractal", (1.0, 0.7, 0.0, 0.65)),
    ("fractal + residual", (0.9, 0.25, 0.05, 0.6)),
    ("exact", (0.1, 0.65, 0.3, 0.45)),
)
# Of a larger image only the middle is drawn, or the smallest leaves would vanish.
_LONGEST_SIDE = 1024
_SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])


def draw_partition(code: FractalCode, decoded: Tensor) -> bytes:
    """Return the partition alone as a PNG file."""
    height, width = (min(side, _LONGEST_SIDE) for side in code.shape[1:])
    shape = min(max(height / width, 0.25), 1.2)
    figure = Figure(figsize=(9, 9 * shape + 0.9), dpi=140, layout="constrained")
    legend = show_partition(figure.add_subplot(), code, decoded)
    figure.legend(handles=legend, loc="outside lower center", ncols=len(legend), frameon=False)
    return to_png(figure)


def show_partition(axes: Axes, code: FractalCode, decoded: Tensor) -> list[Patch]:
    """Draw the leaves over a pale copy of ``decoded`` ``[C, H, W]``, and return the legend's entries."""
    if (partition := inspection.leaves(file_of(code))) is None:
        raise ValueError(f"the partition of a {code.method.name} code cannot be shown")
    size = np.array(code.shape[:0:-1])  # x, y, like every pair below
    extent = np.minimum(size, _LONGEST_SIDE)
    origin = (size - extent) // 2
    painted = np.zeros(code.shape[1:], np.uint8)
    colours = np.array([colour for _, colour in _KINDS])
    for leaves in partition:
        luma = leaves.corners[:, 0] == 0
        corners = leaves.corners[luma].cpu().numpy()[:, :0:-1]
        kinds = (4 * leaves.exact + 2 * leaves.fractal + leaves.residual)[luma].cpu().numpy()
        for kind, (x, y) in zip(kinds, corners, strict=True):  # exact cells come last, and lie on top
            painted[y : y + leaves.size, x : x + leaves.size] = kind
        corners = corners - origin
        seen = ((corners > -leaves.size) & (corners < extent)).all(axis=1)
        squares = list(corners[seen, None] + leaves.size * _SQUARE - 0.5)
        tiles = PolyCollection(squares, facecolors=colours[kinds[seen]], edgecolors="0.2", linewidths=0.15)
        axes.add_collection(tiles, autolim=False)

    shares = np.bincount(painted.ravel(), minlength=len(_KINDS)) / painted.size
    (left, top), (width, height) = origin, extent
    middle = to_unit(decoded[: 3 if len(decoded) in (3, 4) else 1, top : top + height, left : left + width])
    title = "Partition" if (extent == size).all() else f"Partition (central {width} × {height})"
    caption = f"fractal terms on {shares[2:4].sum():.0%} of luma at {code.bpp:.2f} bpp"
    show(axes, 0.45 + 0.55 * middle.mean(0, keepdim=True), title, caption)
    return [
        Patch(facecolor=colour, edgecolor="0.3", linewidth=0.5, label=f"{name}, {share:.0%}")
        for (name, colour), share in zip(_KINDS, shares, strict=True)
        if share or name != "exact"
    ]
