"""From a residual's coefficients to its DCT."""

from typing import NamedTuple

import numpy as np

from torchfractal.kernels.jit import Array, as_index, as_int, empty, helper, kernel
from torchfractal.kernels.simd import LANES, fma, item, load, splat, store
from torchfractal.methods.adaptive.format.limits import BASES, SYMMETRIES

ROOM = 5 * LANES  # for the inputs of a secondary transform


class Tables(NamedTuple):
    """By octave, and padded with zeros."""

    counts: Array  # of a secondary transform's inputs
    places: Array  # [SYMMETRIES, ROOM]
    signs: Array  # [SYMMETRIES, ROOM]
    bases: Array  # [BASES, ROOM, ROOM]
    radii: Array  # [k²]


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
    _dequantize(coefficients.reshape(-1), octave, chosen, step, slope, tables, empty(ROOM), rows)
    return spectra


@kernel
def _dequantize(
    coefficients: Array,
    octave: int,
    secondary: Array,
    step: Array,
    slope: Array,
    tables: Tables,
    sums: Array,
    spectra: Array,
) -> None:
    for number in range(len(spectra)):
        first, transform, dct = number * spectra.shape[1], as_int(secondary[number]), spectra[number]
        dequantize_block(
            coefficients,
            first,
            spectra.shape[1],
            octave,
            transform,
            step[number],
            slope[number],
            tables,
            sums,
            dct,
        )


@helper
def dequantize_block(
    coefficients: Array,
    first: int,
    area: int,
    octave: int,
    secondary: int,
    step: float,
    slope: float,
    tables: Tables,
    sums: Array,
    spectrum: Array,
) -> None:
    """``spectrum`` gets the first ``area`` coefficients, which must include all that are not zero."""
    for at in range(0, area, LANES):
        store(spectrum, at, load(coefficients, first + at))
    if secondary:
        basis, symmetry = divmod(secondary - 1, SYMMETRIES)
        rows, places = (octave * BASES + basis) * ROOM * ROOM, tables.places[octave]
        a = b = c = d = e = splat(0)
        for output in range(tables.counts[octave]):
            value = item(coefficients, first + item(places, output))
            if value:
                at = rows + output * ROOM
                a, b = fma(value, load(tables.bases, at), a), fma(value, load(tables.bases, at + LANES), b)
                c = fma(value, load(tables.bases, at + 2 * LANES), c)
                d = fma(value, load(tables.bases, at + 3 * LANES), d)
                e = fma(value, load(tables.bases, at + 4 * LANES), e)
        at = 0
        for part in (a, b, c, d, e):
            store(sums, at, part * load(tables.signs, (octave * SYMMETRIES + symmetry) * ROOM + at))
            at += LANES
        for place in range(tables.counts[octave]):
            spectrum[as_index(item(places, symmetry * ROOM + place))] = item(sums, place)
    if step != 1 or slope:
        for at in range(0, area, LANES):
            steps = fma(load(tables.radii, octave * tables.radii.shape[1] + at), slope, 1) * step
            store(spectrum, at, load(spectrum, at) * steps)
