"""The DCT of square blocks whose side is 4, 8 or a multiple of 16.

A ``basis`` has a row of cosines for each frequency, padded with zeros to whole vectors.
"""

from torchfractal.kernels.blocks import corner
from torchfractal.kernels.jit import Array, empty, helper, inlined, kernel
from torchfractal.kernels.simd import (
    LANES,
    Vector,
    absolute,
    eight_zeros,
    fma,
    four_zeros,
    item,
    lane_numbers,
    lanes_of,
    largest,
    load,
    load_like,
    maximum,
    sixteen_zeros,
    splat,
    store,
    transpose,
    where_less,
)


def add_inverse_dct(planes: Array, blocks: Array, coefficients: Array, size: int, basis: Array) -> None:
    spectra = coefficients.reshape(len(coefficients), coefficients.shape[1] ** 2)
    _add_inverse_dct(planes, blocks, spectra, size, basis, empty(basis.size))


@kernel
def _add_inverse_dct(
    planes: Array, blocks: Array, spectra: Array, size: int, basis: Array, lines: Array
) -> None:
    keep = len(basis)
    for number in range(len(blocks)):
        at, spectrum = corner(planes, blocks, number, size), spectra[number]
        diagonal = _last_diagonal(spectrum, keep) if size >= LANES else 0
        add_block(planes, at, size, spectrum, keep, diagonal, basis, lines)


@inlined
def _last_diagonal(spectrum: Array, keep: int) -> int:
    """The last anti-diagonal of a spectrum that is not all zeros, or −1."""
    last = splat(-1)
    for u in range(keep):
        for v in range(0, keep, LANES):
            magnitude = absolute(load(spectrum, u * keep + v))
            last = maximum(last, where_less(0, magnitude, lane_numbers() + (u + v), -1))
    return int(largest(last))


@inlined
def add_block(
    planes: Array,
    at: int,
    size: int,
    spectrum: Array,
    keep: int,
    diagonal: int,
    basis: Array,
    lines: Array,
) -> None:
    """Add the inverse DCT of a ``spectrum`` of ``keep``² at ``at``: along its rows into ``lines``, then down.

    Rows are read in fours, as far as the first of them reaches the anti-diagonal ``diagonal``. A block that
    is narrower than 16 is read whole, since loops of a constant length are quicker.
    """
    if size == 4:
        _add_block(four_zeros(), planes, at, 4, spectrum, 4, 8, basis, lines)
    elif size == 8:
        _add_block(eight_zeros(), planes, at, 8, spectrum, 8, 16, basis, lines)
    else:
        _add_block(sixteen_zeros(), planes, at, size, spectrum, keep, diagonal, basis, lines)


@inlined
def _add_block(
    zeros: Vector,
    planes: Array,
    at: int,
    size: int,
    spectrum: Array,
    keep: int,
    diagonal: int,
    basis: Array,
    lines: Array,
) -> None:
    lanes, width, length = lanes_of(zeros), planes.shape[2], basis.shape[1]
    rows = min(diagonal + 1, keep)
    for u in range(0, rows, 4):
        for x in range(0, size, lanes):
            a = b = c = d = zeros
            for v in range(min(diagonal + 1 - u, keep)):
                line, one = load_like(zeros, basis, v * length + x), u * keep + v
                a, b = fma(item(spectrum, one), line, a), fma(item(spectrum, one + keep), line, b)
                c = fma(item(spectrum, one + 2 * keep), line, c)
                d = fma(item(spectrum, one + 3 * keep), line, d)
            store_four(lines, u * size + x, size, a, b, c, d)
    # Even frequencies are the same in a row and in its mirror image, and odd ones are opposite.
    for y in range(0, size // 2 if rows else 0, 2):
        for x in range(0, size, lanes):
            even = odd = next_even = next_odd = zeros
            for pair in range((rows + 1) // 2):
                first = load_like(zeros, lines, 2 * pair * size + x)
                second, one = load_like(zeros, lines, (2 * pair + 1) * size + x), 2 * pair * length + y
                even, odd = fma(item(basis, one), first, even), fma(item(basis, one + length), second, odd)
                next_even = fma(item(basis, one + 1), first, next_even)
                next_odd = fma(item(basis, one + length + 1), second, next_odd)
            upper, lower = at + y * width + x, at + (size - 1 - y) * width + x
            _add(planes, upper, even + odd)
            _add(planes, upper + width, next_even + next_odd)
            _add(planes, lower - width, next_even - next_odd)
            _add(planes, lower, even - odd)


@inlined
def _add(planes: Array, at: int, values: Vector) -> None:
    store(planes, at, load_like(values, planes, at) + values)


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
