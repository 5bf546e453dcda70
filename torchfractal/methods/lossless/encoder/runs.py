"""A mask's runs, and which run above each one should follow."""

import numpy as np

from torchfractal.kernels.jit import Array
from torchfractal.methods.lossless.format import runs as layout
from torchfractal.methods.lossless.format.runs import PIXELS_A_RUN, RUN, Runs

# With these limits, every number fits the 16 bits that the payload has for one.
MAX_WIDTH, MAX_COLOURS = 1 << 15, 1 << 16
_NEAR = 4  # columns, within which an end is followed whatever lies beyond it


def write_runs(pixels: Array) -> bytes | None:
    """The payload of runs for uint8 or uint16 ``[C, H, W]``, or None unless they are long enough to gain."""
    _, height, width = pixels.shape
    is_end = np.ones((height, width), bool)
    is_end[:, :-1] = (pixels[:, :, :-1] != pixels[:, :, 1:]).any(0)
    if width > MAX_WIDTH or PIXELS_A_RUN * np.count_nonzero(is_end) > is_end.size:
        return None
    rows, columns = is_end.nonzero()
    table, colours = np.unique(pixels[:, rows, columns], axis=1, return_inverse=True)
    if table.shape[1] > MAX_COLOURS:
        return None
    runs = np.zeros(len(rows), RUN)
    runs["end"], runs["colour"] = columns + 1, colours.ravel()
    runs["follows"] = _followed(rows, columns + 1, colours.ravel(), height, width)
    return layout.write(Runs(table, runs), height, width)


def _followed(rows: Array, ends: Array, colours: Array, height: int, width: int) -> Array:
    """For each run, the number of the one above whose end is the same edge, or −1."""
    starts, following = np.roll(ends, 1) % width, np.where(ends < width, np.roll(colours, -1), -1)
    next_ends = np.where(ends < width, np.roll(ends, -1), 2 * width)
    keys = (colours * height + rows) * (width + 1) + ends
    order = keys.argsort()
    after = keys[order].searchsorted(keys - (width + 1))
    best, least = np.full(len(ends), -1), np.full(len(ends), width + _NEAR)
    for above in (order[after - 1], order[after % len(order)]):  # the nearest ends of the same colour
        distance, is_alike = np.abs(ends - ends[above]), following == following[above]
        overlaps = (starts <= ends[above]) & (starts[above] <= ends)
        next_overlaps = (ends <= next_ends[above]) & (ends[above] <= next_ends)
        is_edge = (distance <= _NEAR) | (overlaps & next_overlaps)
        cost = distance + _NEAR * ~is_alike
        is_better = is_edge & (rows[above] == rows - 1) & (colours[above] == colours) & (cost < least)
        best, least = np.where(is_better, above, best), np.where(is_better, cost, least)
    return best
