"""From channels to the planes that are coded, and back.

A channel that is constant or repeats another needs no plane. Values are divided by their common factor, as
when 8 bits were stretched to 16. If few of the values in their range are used, each is replaced by its rank.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchfractal._support.errors import FormatError
from torchfractal.kernels.jit import Array

# What a channel is. ``_COPY + n`` repeats plane n.
_OWN, _CONSTANT, _COPY = range(3)
# The fields of the head. Each has its own statistics.
_KINDS, _CONSTANTS, _SCALE, _GAPS = range(1, 5)

# A table of values must at least halve the range, and serve this many samples a value, to repay its bytes.
_SAMPLES_A_VALUE = 4


@dataclass
class Layout:
    """How planes make channels. Channels are listed in ``coding_order``."""

    kinds: list[int]
    constants: list[int]  # of the constant channels
    step: int  # that all values are multiples of
    top: int  # the largest sample of a plane
    table: Array | None  # [top + 1]: the value of each sample, in steps

    @property
    def planes(self) -> int:
        return self.kinds.count(_OWN)


def coding_order(channels: int) -> list[int]:
    """Green comes first, since it says the most about red and blue."""
    return [1, 0, *range(2, channels)] if channels >= 3 else list(range(channels))


def split(channels: Array) -> tuple[Layout, list[Array]]:
    """The layout and the planes of ``channels``, which is ``[C, ...]`` and not empty."""
    layout, planes = Layout([], [], 1, 0, None), list[Array]()
    for channel in coding_order(len(channels)):
        samples = channels[channel]
        twins = [number for number, plane in enumerate(planes) if np.array_equal(plane, samples)]
        if twins:
            layout.kinds.append(_COPY + twins[0])
        elif samples.min() == samples.max():
            layout.kinds.append(_CONSTANT)
            layout.constants.append(int(samples.max()))
        else:
            layout.kinds.append(_OWN)
            planes.append(samples)
    if not planes:
        return layout, planes

    used = np.zeros(np.iinfo(channels.dtype).max + 1, bool)
    for plane in planes:
        used[plane] = True
    values = np.flatnonzero(used)
    layout.step = int(np.gcd.reduce(values))
    layout.top = int(values[-1]) // layout.step
    is_sparse = 2 * len(values) <= (values[-1] - values[0]) // layout.step
    if is_sparse and _SAMPLES_A_VALUE * len(values) <= len(planes) * planes[0].size:
        layout.table, layout.top = values // layout.step, len(values) - 1
        ranks = np.zeros(len(used), channels.dtype)
        ranks[values] = np.arange(len(values))
        return layout, [ranks.take(plane) for plane in planes]
    return layout, planes if layout.step == 1 else [plane // layout.step for plane in planes]


def join(layout: Layout, planes: Array, pixels: Array) -> None:
    """Fill ``pixels`` ``[C, H, W]`` from ``planes`` ``[planes, H, W]``."""
    constants, owners = iter(layout.constants), list[int]()
    for channel, kind in zip(coding_order(len(pixels)), layout.kinds, strict=True):
        if kind == _OWN:
            plane = planes[len(owners)]
            pixels[channel] = plane if layout.table is None else layout.table.astype(pixels.dtype).take(plane)
            if layout.step > 1:
                pixels[channel] *= layout.step
            owners.append(channel)
        else:
            pixels[channel] = next(constants) if kind == _CONSTANT else pixels[owners[kind - _COPY]]


def write_layout(layout: Layout, put: Callable[[int, list[int]], object]) -> None:
    put(_KINDS, layout.kinds)
    put(_CONSTANTS, layout.constants)
    if layout.planes:
        put(_SCALE, [layout.step - 1, int(layout.table is not None), layout.top])
    if layout.table is not None:
        put(_GAPS, (np.diff(layout.table, prepend=-1) - 1).tolist())


def read_layout(get: Callable[[int, int], list[int]], channels: int, pixels: int, peak: int) -> Layout:
    """``peak`` is the largest value that a channel can hold."""
    kinds = get(_KINDS, channels)
    if any(kind - _COPY >= kinds[:number].count(_OWN) for number, kind in enumerate(kinds)):
        raise FormatError("the exact pixels are damaged: a channel repeats one that does not precede it")
    layout = Layout(kinds, get(_CONSTANTS, kinds.count(_CONSTANT)), 1, 0, None)
    largest = 0
    if layout.planes:
        step, has_table, layout.top = get(_SCALE, 3)
        if (
            has_table > 1
            or not 0 < layout.top <= peak
            or (has_table and layout.top >= layout.planes * pixels)
        ):
            raise FormatError("the exact pixels are damaged: their range of values is impossible")
        layout.step, largest = step + 1, layout.top
        if has_table:
            layout.table = np.cumsum(np.array(get(_GAPS, layout.top + 1)) + 1) - 1
            largest = int(layout.table[-1])
    if max([largest * layout.step, *layout.constants]) > peak:
        raise FormatError(f"the exact pixels are damaged: a value is above {peak}")
    return layout
