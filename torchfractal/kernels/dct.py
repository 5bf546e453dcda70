"""The DCT of square blocks whose side is a multiple of 4.

A ``basis`` has a row of cosines for each frequency, padded with zeros to whole vectors.
"""

from torchfractal.kernels.blocks import corner
from torchfractal.kernels.jit import Array, empty, helper, inlined, kernel
from torchfractal.kernels.simd import (
    LANES,
    Vector,
    absolute,
    fma,
    item,
    lane_numbers,
    largest,
    load,
    load_first,
    maximum,
    splat,
    store,
    store_first,
    transpose,
    where_less,
)


def add_inverse_dct(planes: Array, blocks: Array, coefficients: Array, size: int, basis: Array) -> None:
    flat, keep = coefficients.reshape(-1), coefficients.shape[1]
    _add_inverse_dct(planes, blocks, flat, keep, size, basis, empty(*basis.shape))


@kernel
def _add_inverse_dct(
    planes: Array, blocks: Array, coefficients: Array, keep: int, size: int, basis: Array, lines: Array
) -> None:
    for number in range(len(blocks)):
        at = corner(planes, blocks, number, size)
        add_block(planes, at, size, coefficients, number * keep * keep, keep, keep, basis, lines)


@helper
def add_block(
    planes: Array,
    at: int,
    size: int,
    coefficients: Array,
    first: int,
    keep: int,
    rows: int,
    basis: Array,
    lines: Array,
) -> None:
    """Add the inverse DCT of ``keep``² coefficients at ``at``: along their rows into ``lines``, then down.

    Only the first ``rows`` are read, a multiple of 4. In a large block, zeros at the ends of rows and columns
    are skipped too. A small one is quicker without.
    """
    width, length, columns = planes.shape[2], basis.shape[1], keep
    if keep >= LANES:
        lowest = rightmost = splat(0)
        for u in range(rows):
            for v in range(0, keep, LANES):
                magnitude = absolute(load(coefficients, first + u * keep + v))
                lowest = where_less(0, magnitude, u + 1, lowest)
                rightmost = maximum(rightmost, where_less(0, magnitude, lane_numbers() + (v + 1), 0))
        rows, columns = int(largest(lowest)), int(largest(rightmost))
    for u in range(0, rows, 4):
        for x in range(0, size, LANES):
            a = b = c = d = splat(0)
            for v in range(columns):
                line, one = load(basis, v * length + x), first + u * keep + v
                a, b = fma(item(coefficients, one), line, a), fma(item(coefficients, one + keep), line, b)
                c = fma(item(coefficients, one + 2 * keep), line, c)
                d = fma(item(coefficients, one + 3 * keep), line, d)
            store_four(lines, u * length + x, length, a, b, c, d)
    for y in range(0, size if rows else 0, 4):
        for x in range(0, size, LANES):
            to, count = at + y * width + x, size - x
            a, b = load_first(planes, to, count), load_first(planes, to + width, count)
            c, d = load_first(planes, to + 2 * width, count), load_first(planes, to + 3 * width, count)
            for u in range(rows):
                line, one = load(lines, u * length + x), u * length + y
                a, b = fma(item(basis, one), line, a), fma(item(basis, one + 1), line, b)
                c, d = fma(item(basis, one + 2), line, c), fma(item(basis, one + 3), line, d)
            store_first(planes, to, count, a)
            store_first(planes, to + width, count, b)
            store_first(planes, to + 2 * width, count, c)
            store_first(planes, to + 3 * width, count, d)


@inlined
def store_four(target: Array, to: int, step: int, a: Vector, b: Vector, c: Vector, d: Vector) -> None:
    store(target, to, a)
    store(target, to + step, b)
    store(target, to + 2 * step, c)
    store(target, to + 3 * step, d)


@helper
def dct_in_lanes(blocks: Array, size: int, keep: int, basis: Array, work: Array, spectra: Array) -> None:
    """The DCT of 16 ``blocks`` ``[16, size²]`` as ``spectra`` ``[keep², 16]``, so that each has a lane.

    ``work`` has room for ``size × (keep + 2) + 16`` vectors.
    """
    pixels, folded = size * keep * LANES, (size * (keep + 1) + LANES) * LANES
    for y in range(size):
        # A tile holds 16 pixels of each block, which is several rows of a small one.
        for x in range(0, size if y * size % LANES == 0 else 0, LANES):
            transpose(blocks, y * size + x, size * size, work, pixels + x * LANES, LANES)
        _fold(work, pixels + y * size % LANES * LANES, LANES, size, folded)
        _transform(work, folded, size, keep, basis, work, y * keep * LANES, LANES)
    for v in range(keep):
        _fold(work, v * LANES, keep * LANES, size, folded)
        _transform(work, folded, size, keep, basis, spectra, v * LANES, keep * LANES)


@inlined
def _fold(work: Array, at: int, stride: int, size: int, folded: int) -> None:
    """Even frequencies see only the sum of a line's two halves, and odd ones only their difference."""
    for x in range(size // 2):
        near, far = load(work, at + x * stride), load(work, at + (size - 1 - x) * stride)
        store(work, folded + 2 * x * LANES, near + far)
        store(work, folded + (2 * x + 1) * LANES, near - far)


@inlined
def _transform(
    work: Array, folded: int, size: int, keep: int, basis: Array, target: Array, to: int, step: int
) -> None:
    length = basis.shape[1]
    for k in range(0, keep, 4):
        a = b = c = d = splat(0)
        for x in range(size // 2):
            even = load(work, folded + 2 * x * LANES)
            odd = load(work, folded + (2 * x + 1) * LANES)
            one = k * length + x
            a, b = fma(item(basis, one), even, a), fma(item(basis, one + length), odd, b)
            c, d = fma(item(basis, one + 2 * length), even, c), fma(item(basis, one + 3 * length), odd, d)
        store_four(target, to + k * step, step, a, b, c, d)
