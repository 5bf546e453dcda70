"""From a residual's coefficients to its DCT."""

from typing import NamedTuple

import numpy as np

from torchfractal.kernels.jit import Array, as_index, as_int, empty, inlined, kernel
from torchfractal.kernels.simd import (
    LANES,
    Vector,
    eight_zeros,
    fma,
    four_zeros,
    item,
    lane_numbers_like,
    lanes_of,
    load,
    load_like,
    sixteen_zeros,
    splat,
    store,
    where_less,
)
from torchfractal.methods.adaptive.format.limits import (
    BASES,
    LAST_DIAGONAL,
    MAX_FREQUENCIES,
    SECONDARY_DIAGONAL,
    SYMMETRIES,
)
from torchfractal.methods.adaptive.format.packing import ROW_STARTS

ROOM = 5 * LANES  # for the inputs of a secondary transform
_AREA = MAX_FREQUENCIES**2
_WIDEST_OCTAVE = MAX_FREQUENCIES.bit_length() - 1  # Larger blocks have its bases, which may be in the cache.

# The parts of the working memory: a residual's coefficients as they are coded; those of them that a secondary
# transform takes and that are not zero, and their numbers; and what it gives.
_CODED, _INPUTS, _NUMBERS, _OUTPUTS, WORK = 0, *range(_AREA, _AREA + 4 * ROOM, ROOM)


class Tables(NamedTuple):
    """The secondary transforms and the frequencies, by octave, and padded with zeros."""

    counts: Array  # [SECONDARY_DIAGONAL + 1] of a secondary transform's inputs, up to each diagonal
    places: Array  # [SYMMETRIES, ROOM]
    signs: Array  # [SYMMETRIES, ROOM]
    bases: Array  # [BASES, ROOM, ROOM]
    radii: Array  # [k²]
    input_radii: Array  # [ROOM] the same for a secondary transform's inputs


def dequantize(
    coefficients: Array,
    octave: int,
    secondary: Array | None,
    step: Array | None,
    slope: Array | None,
    tables: Tables,
) -> Array:
    count, spectra = len(coefficients), empty(*coefficients.shape)
    if step is None or slope is None:
        step, slope = np.ones(count, np.float32), np.zeros(count, np.float32)
    chosen = np.zeros(count, np.uint8) if secondary is None else secondary
    rows = spectra.reshape(count, coefficients.shape[1] ** 2)
    _dequantize(coefficients.reshape(-1), octave, chosen, step, slope, tables, empty(WORK), rows)
    return spectra


@kernel
def _dequantize(
    coefficients: Array,
    octave: int,
    secondary: Array,
    step: Array,
    slope: Array,
    tables: Tables,
    work: Array,
    spectra: Array,
) -> None:
    starts, every_diagonal = octave * len(LAST_DIAGONAL) * MAX_FREQUENCIES, 2 * MAX_FREQUENCIES
    for number in range(len(spectra)):
        rows = coefficients, number * spectra.shape[1], starts, every_diagonal
        coding, spectrum = (octave, as_int(secondary[number]), step[number], slope[number]), spectra[number]
        dequantize_block(rows, coding, tables, work, spectrum)


@inlined
def dequantize_block(
    rows: tuple[Array, int, int, int],
    coding: tuple[int, int, float, float],
    tables: Tables,
    work: Array,
    spectrum: Array,
) -> int:
    """Make as much of one residual's DCT as ``add_block`` reads, and return its last diagonal.

    ``rows`` has the coefficients, the residual's first, its place in ``ROW_STARTS`` and its last diagonal.
    ``coding`` has its octave, its secondary transform, its step and its slope.
    """
    diagonal, (octave, secondary, _, _), radii = rows[3], coding, tables.radii
    reach = max(diagonal, SECONDARY_DIAGONAL) if secondary else diagonal
    if octave == 2:
        _scale(four_zeros(), rows, coding, reach, radii, work, spectrum)
    elif octave == 3:
        _scale(eight_zeros(), rows, coding, reach, radii, work, spectrum)
    else:
        _scale(sixteen_zeros(), rows, coding, reach, radii, work, spectrum)
    if secondary:
        count = tables.counts[as_index(octave), as_index(min(diagonal, SECONDARY_DIAGONAL))]
        _transform_lowest(coding, count, tables, work, spectrum)
    return reach


@inlined
def _scale(
    zeros: Vector,
    rows: tuple[Array, int, int, int],
    coding: tuple[int, int, float, float],
    reach: int,
    radii: Array,
    work: Array,
    spectrum: Array,
) -> None:
    """Put the coefficients in ``work``, and times their steps in ``spectrum``, as far as ``reach``."""
    (coefficients, first, starts, diagonal), (octave, _, step, slope), lanes = rows, coding, lanes_of(zeros)
    side = lanes if lanes < LANES else min(1 << octave, MAX_FREQUENCIES)
    # A lane holds a coefficient while its distance from the last diagonal is negative.
    row_distance, sloped_step = lane_numbers_like(zeros) - (diagonal + 1), slope * step
    for u in range(lanes if lanes < LANES else min(reach // 4 * 4 + 4, side)):
        row, distance = first + item(ROW_STARTS, starts + u), row_distance
        for v in range(0, lanes if lanes < LANES else min(reach + 1 - u // 4 * 4, side), lanes):
            coded = where_less(distance, 0, load_like(zeros, coefficients, row + v), 0)
            steps = fma(load_like(zeros, radii, octave * _AREA + u * side + v), sloped_step, step)
            store(work, _CODED + u * side + v, coded)
            store(spectrum, u * side + v, coded * steps)
            distance += lanes
        row_distance += 1


@inlined
def _transform_lowest(
    coding: tuple[int, int, float, float], count: int, tables: Tables, work: Array, spectrum: Array
) -> None:
    """Replace the lowest frequencies by the secondary transform of their first ``count`` coefficients."""
    (octave, secondary, step, slope), used = coding, 0
    is_tiny = octave == 2  # Its frequencies fit one vector.
    basis, symmetry = (secondary - 1) // SYMMETRIES, (secondary - 1) % SYMMETRIES
    upright, turned = octave * SYMMETRIES * ROOM, (octave * SYMMETRIES + symmetry) * ROOM
    for number in range(count):  # without a branch, which could not be predicted
        value = item(work, _CODED + item(tables.places, upright + number))
        work[as_index(_INPUTS + used)], work[as_index(_NUMBERS + used)] = value, number
        used += value != 0
    a = b = c = d = e = splat(0)
    for number in range(used):
        value = item(work, _INPUTS + number)
        at = (
            (min(octave, _WIDEST_OCTAVE) * BASES + basis) * ROOM + as_int(item(work, _NUMBERS + number))
        ) * ROOM
        a = fma(value, load(tables.bases, at), a)
        if not is_tiny:
            b = fma(value, load(tables.bases, at + LANES), b)
            c = fma(value, load(tables.bases, at + 2 * LANES), c)
            d = fma(value, load(tables.bases, at + 3 * LANES), d)
            e = fma(value, load(tables.bases, at + 4 * LANES), e)
    at = 0
    for part in (a, b, c, d, e):
        steps = fma(load(tables.input_radii, octave * ROOM + at), slope * step, step)
        store(work, _OUTPUTS + at, part * load(tables.signs, turned + at) * steps)
        if is_tiny:
            break
        at += LANES
    for number in range(tables.counts[as_index(octave), SECONDARY_DIAGONAL]):
        spectrum[as_index(item(tables.places, turned + number))] = item(work, _OUTPUTS + number)
