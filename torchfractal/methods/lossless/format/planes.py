"""From channels to the planes that are coded, and back.

A channel that is constant or repeats another needs no plane. Values are divided by their common factor, as
when 8 bits were stretched to 16. With a table of the values that are used, each is replaced by its rank.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchfractal._support.errors import FormatError
from torchfractal.kernels.jit import Array

# What a channel is: coded as a plane, constant, or with ``COPY + n`` a copy of plane n.
CODED, CONSTANT, COPY = range(3)
# The fields of the head. Each has its own statistics.
_KINDS, _CONSTANTS, _SCALE, _GAPS = range(1, 5)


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
        return self.kinds.count(CODED)


def coding_order(channels: int) -> list[int]:
    """Green comes first, since it says the most about red and blue."""
    return [1, 0, *range(2, channels)] if channels >= 3 else list(range(channels))


def split(layout: Layout, channels: Array) -> list[Array]:
    """The planes of ``channels`` ``[C, ...]``, which the ``layout`` must fit."""
    kinds = zip(coding_order(len(channels)), layout.kinds, strict=True)
    planes = [channels[channel] for channel, kind in kinds if kind == CODED]
    if layout.table is None:
        return planes if layout.step == 1 else [plane // layout.step for plane in planes]
    ranks = np.zeros(np.iinfo(channels.dtype).max + 1, channels.dtype)
    ranks[layout.table * layout.step] = np.arange(len(layout.table))
    return [ranks.take(plane) for plane in planes]


def join(layout: Layout, planes: Array, pixels: Array) -> None:
    """Fill ``pixels`` ``[C, H, W]`` from ``planes`` ``[planes, H, W]``."""
    constants, sources = iter(layout.constants), list[int]()
    for channel, kind in zip(coding_order(len(pixels)), layout.kinds, strict=True):
        if kind == CODED:
            plane = planes[len(sources)]
            pixels[channel] = plane if layout.table is None else layout.table.astype(pixels.dtype).take(plane)
            if layout.step > 1:
                pixels[channel] *= layout.step
            sources.append(channel)
        else:
            pixels[channel] = next(constants) if kind == CONSTANT else pixels[sources[kind - COPY]]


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
    if any(kind - COPY >= kinds[:number].count(CODED) for number, kind in enumerate(kinds)):
        raise FormatError("the exact pixels are damaged: a channel repeats one that does not precede it")
    layout = Layout(kinds, get(_CONSTANTS, kinds.count(CONSTANT)), 1, 0, None)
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
