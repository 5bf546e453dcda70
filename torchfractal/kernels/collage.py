"""Domains contracted by the weights ``[1, 3, 3, 1] / 8``, and passes of the maps that draw them."""

import math

import numpy as np

from torchfractal.kernels.dependencies import Schedule, schedule
from torchfractal.kernels.integer_simd import prefetch
from torchfractal.kernels.jit import Array, Record, as_index, empty, helper, inlined, kernel
from torchfractal.kernels.simd import (
    LANES,
    Vector,
    eight_zeros,
    evens,
    fma,
    four_zeros,
    item,
    lanes_of,
    load,
    load_first,
    load_like,
    odds,
    splat,
    store,
    store_first,
    total,
    zip_low,
)

# A map without an isometry, whose size is a multiple of 4. One that is not normalised has no largest gain.
MAP = np.dtype(
    [
        ("size", np.int64),
        ("plane", np.int64),
        ("ranges", np.int64, 2),
        ("domains", np.int64, 2),
        ("across", np.int64),  # whether the domain is a block of another plane, at its own size
        *((name, np.float32) for name in ("scale", "offset", "max_gain", "factor")),
        ("is_final", np.int32),  # whether it is drawn in the last pass
        ("until", np.int32),  # the last of the passes before that in which it is drawn
        ("saved", np.int64),  # where the base of its range is kept, or −1 if that is still in the planes
    ]
)

# The stages of a pass. Domains in a map's own plane are all read before any range is written.
_SAVE, _CONTRACT, _DRAW_ACROSS, _DRAW = range(4)


class Passes:
    """Passes of ``maps`` over planes like ``base``."""

    def __init__(self, base: Array, maps: Array) -> None:
        self.base, self.maps = base, maps

    def collage(self, planes: Array) -> Array:
        self._one_pass(planes, collage := self._copy_of_base())
        return collage

    def again(self, collage: Array) -> None:
        self._one_pass(collage, collage)

    def attractor(self, passes: int) -> Array:
        planes = self._copy_of_base()
        iterate(planes, self.maps, schedule(self.maps, planes.shape, None, passes))
        return planes

    def _copy_of_base(self) -> Array:
        planes = empty(*self.base.shape)
        planes[:] = self.base
        return planes

    def _one_pass(self, source: Array, target: Array) -> None:
        plan = schedule(self.maps, self.base.shape, None, 1)
        _run(self.base, source, target, self.maps, plan._replace(early=np.arange(len(self.maps))))


def iterate(planes: Array, maps: Array, plan: Schedule) -> None:
    """Run the scheduled passes in place, on planes that hold the base."""
    _run(planes, planes, planes, maps, plan)


def _run(base: Array, source: Array, target: Array, maps: Array, plan: Schedule) -> None:
    # Room for the base of the ranges, then for the domains, then for one domain with its border.
    work = empty(2 * plan.pixels + (2 * plan.largest_size + 2) ** 2)
    planes = base.ravel(), source.ravel(), target.ravel()
    _iterate(*planes, base.shape[1:], maps, plan.early, plan.passes, work, plan.pixels)


@kernel
def _iterate(
    base: Array,
    source: Array,
    target: Array,
    sides: tuple[int, int],
    maps: Array,
    early: Array,
    passes: int,
    work: Array,
    room: int,
) -> None:
    """Pass 0 saves the base of the ``early`` maps, whose ranges are drawn more than once."""
    for number in range(passes + 1):
        is_last = number == passes
        for stage in range(_CONTRACT, _DRAW + 1) if number else range(_SAVE, _SAVE + 1):
            planes, at = (source, room) if number else (base, 0)
            for place in range(len(maps) if is_last else len(early)):
                block = maps[place if is_last else item(early, place)]
                is_due = block.is_final if is_last else block.until >= number
                if not is_due or (number and (stage == _DRAW_ACROSS) != block.across):
                    continue
                memory = planes, target, work
                if block.size == 8:  # With a constant size, its loops are unrolled.
                    _run_stage(eight_zeros(), stage, memory, sides, block, 8, at, 2 * room)
                elif block.size % 8 == 0:
                    _run_stage(eight_zeros(), stage, memory, sides, block, block.size, at, 2 * room)
                else:
                    _run_stage(four_zeros(), stage, memory, sides, block, block.size, at, 2 * room)
                at += block.size * block.size


@inlined
def _run_stage(
    zeros: Vector,
    stage: int,
    memory: tuple[Array, Array, Array],
    sides: tuple[int, int],
    block: Record,
    size: int,
    at: int,
    window: int,
) -> None:
    """One stage of a pass for one map, which has its place in ``work`` at ``at``."""
    (planes, target, work), (height, width), lanes = memory, sides, lanes_of(zeros)
    corner = (block.plane * height + block.ranges[0]) * width + block.ranges[1]
    if stage == _SAVE:
        block.saved = at
        for y in range(size):
            for x in range(0, size, lanes):
                store(work, at + y * size + x, load_like(zeros, planes, corner + y * width + x))
    elif stage == _CONTRACT:
        pixel_sum = _contract(zeros, planes, sides, block, size, work, at, window)
        block.factor = _factor(block, centre(work, at, size * size, pixel_sum))
    else:
        domains, first, stride, mean = work, at, size, zeros
        if block.across:
            for y in range(size):  # The range arrives in the cache while the domain is measured.
                for x in range(0, size, LANES):
                    prefetch(target, corner + y * width + x)
            first = (block.plane * height + block.domains[0]) * width + block.domains[1]
            domains, stride = planes, width
            mean, norm = _mean_and_norm(zeros, planes, first, width, size)
            block.factor = _factor(block, norm)
        fixed, start, step = work, block.saved, size
        if block.saved < 0:
            fixed, start, step = target, corner, width
        factor, offset = zeros + block.factor, zeros + block.offset
        for y in range(size):
            for x in range(0, size, lanes):
                domain = load_like(zeros, domains, first + y * stride + x) - mean
                drawn = fma(domain, factor, load_like(zeros, fixed, start + y * step + x) + offset)
                store(target, corner + y * width + x, drawn)


@inlined
def _contract(
    zeros: Vector,
    planes: Array,
    sides: tuple[int, int],
    block: Record,
    size: int,
    work: Array,
    to: int,
    window: int,
) -> float:
    """Put a map's contracted domain into ``work`` at ``to``, and return the sum of its pixels.

    Beyond its plane a domain repeats the border. One that hangs over a side is first copied to ``window``.
    """
    (height, width), top, left = sides, block.domains[0] - 1, block.domains[1] - 1
    source, at, stride, lowest = planes, block.plane * height * width + left, width, height - 1
    if left < 0 or left + 2 * size + 2 > width:
        _copy_window(source, at - left, height, width, top, left, 2 * size + 2, work, window)
        source, at, stride, top, lowest = work, window, 2 * size + 2, 0, 2 * size + 1
    sums = zeros
    for x in range(0, size, lanes_of(zeros)):
        first = _weighted(zeros, source, at + 2 * x, top, lowest, stride)
        second = _weighted(zeros, source, at + 2 * x, top + 1, lowest, stride)
        left_half, right_half = fma(second[0], 3, first[0]), fma(second[1], 3, first[1])
        for y in range(size):
            third = _weighted(zeros, source, at + 2 * x, top + 2 * y + 2, lowest, stride)
            fourth = _weighted(zeros, source, at + 2 * x, top + 2 * y + 3, lowest, stride)
            low, high = fma(third[0], 3, left_half + fourth[0]), fma(third[1], 3, right_half + fourth[1])
            left_half, right_half = fma(fourth[0], 3, third[0]), fma(fourth[1], 3, third[1])
            value = evens(low, high) + odds(low, high)
            store(work, to + y * size + x, value)
            sums += value
    return total(sums)


@helper
def _copy_window(
    planes: Array, plane: int, height: int, width: int, top: int, left: int, side: int, work: Array, to: int
) -> None:
    """Copy a square of the plane that starts at ``plane``, with its border repeated where that ends."""
    for y in range(side):
        row, line = plane + min(max(top + y, 0), height - 1) * width, work[to + y * side :]
        for x in range(side):
            line[as_index(x)] = item(planes, row + min(max(left + x, 0), width - 1))


@inlined
def _weighted(
    zeros: Vector, source: Array, left: int, row: int, lowest: int, stride: int
) -> tuple[Vector, Vector]:
    """Two vectors of a row, in which each pair of lanes adds up to four pixels by ``[1, 3, 3, 1] / 64``."""
    lanes, at = lanes_of(zeros), left + min(max(row, 0), lowest) * stride
    near, far = zip_low(zeros + 1 / 64, zeros + 3 / 64), zip_low(zeros + 3 / 64, zeros + 1 / 64)
    a, b = load_like(zeros, source, at), load_like(zeros, source, at + lanes)
    c, d = load_like(zeros, source, at + 2), load_like(zeros, source, at + 2 + lanes)
    return fma(a, near, c * far), fma(b, near, d * far)


@inlined
def _mean_and_norm(zeros: Vector, planes: Array, at: int, width: int, size: int) -> tuple[Vector, float]:
    """The mean of a block in every lane, and its norm without that mean.

    Pixels are counted from the first, so that the difference of the two sums loses no precision.
    """
    origin = item(planes, at)
    sums = squares = lower_squares = zeros
    for y in range(0, size, 2):
        for x in range(0, size, lanes_of(zeros)):
            upper = load_like(zeros, planes, at + y * width + x) - origin
            lower = load_like(zeros, planes, at + (y + 1) * width + x) - origin
            sums += upper + lower
            squares, lower_squares = fma(upper, upper, squares), fma(lower, lower, lower_squares)
    mean = total(sums) / (size * size)
    energy = total(squares + lower_squares) - mean * mean * (size * size)
    return zeros + (origin + mean), math.sqrt(max(energy, 0))


@inlined
def _factor(block: Record, norm: float) -> float:
    return limited_factor(block.scale, norm, block.max_gain) if block.max_gain else block.scale


@inlined
def centre(block: Array, start: int, count: int, pixel_sum: float) -> float:
    """Subtract the mean from a block's pixels, and return their norm."""
    energy, mean = splat(0), splat(pixel_sum / count)
    for at in range(start, start + count, LANES):
        value = load(block, at) - mean
        store(block, at, value)
        energy = fma(value, value, energy)
    return math.sqrt(total(energy))


@inlined
def limited_factor(scale: float, norm: float, max_gain: float) -> float:
    """What brings a domain of this ``norm`` to the norm ``scale``, but at most ``max_gain``."""
    return scale / max(norm, max(abs(scale) / max_gain, 1e-6))


def soft_means(planes: Array, margin: int) -> Array:
    count, height, width = planes.shape
    means = empty(count, height + 2 * margin, width + 2 * margin)
    _soft_means(planes, margin, empty(width + 2 * margin + 3), means)
    return means


@kernel
def _soft_means(planes: Array, margin: int, line: Array, means: Array) -> None:
    (count, height, width), (_, rows, columns) = planes.shape, means.shape
    for plane in range(count):
        for row in range(rows):
            for x in range(0, width, LANES):
                value = splat(0)
                for tap in range(4):
                    y = min(max(row - margin - 1 + tap, 0), height - 1)
                    pixels = load_first(planes, (plane * height + y) * width + x, width - x)
                    value = fma(pixels, 3 if 1 <= tap <= 2 else 1, value)
                store_first(line, margin + 1 + x, width - x, value)
            for x in range(0, margin + 2, LANES):
                store_first(line, x, margin + 1 - x, splat(line[margin + 1]))
                store_first(line, margin + 1 + width + x, margin + 2 - x, splat(line[margin + width]))
            for x in range(0, columns, LANES):
                outer = load_first(line, x, columns - x) + load_first(line, x + 3, columns - x)
                inner = load_first(line, x + 1, columns - x) + load_first(line, x + 2, columns - x)
                value = fma(inner, 3, outer) * (1 / 64)
                store_first(means, (plane * rows + row) * columns + x, columns - x, value)
