"""The search for a secondary transform, for 16 blocks at a time."""

import math

from torchfractal.kernels.dct import store_four
from torchfractal.kernels.jit import Array, helper, inlined
from torchfractal.kernels.logarithm import log2
from torchfractal.kernels.simd import (
    LANES,
    Vector,
    fma,
    item,
    load,
    minimum,
    smallest,
    splat,
    store,
    where_less,
)
from torchfractal.methods.adaptive.encoder.constants import LATENESS, SECONDARY_BIT, SIGNIFICANCE_BITS
from torchfractal.methods.adaptive.format.kernels.residuals import ROOM, Tables
from torchfractal.methods.adaptive.format.limits import BASES, SYMMETRIES

_OUTPUTS = 8  # summed together, which keeps the multipliers busy


@helper
def try_secondaries(
    spectra: Array, tables: Tables, octave: int, bits: Array, lowest: Array
) -> tuple[Vector, Vector]:
    """Put each lane of ``spectra`` through its most promising transform, and return that and its bits.

    ``lowest`` has four parts: what the spectra held, the inputs, a transform's outputs, and the best so far.
    """
    count, places, signs = tables.counts[octave, -1], tables.places[octave], tables.signs[octave]
    inputs, outputs, kept = ROOM * LANES, 2 * ROOM * LANES, 3 * ROOM * LANES
    least, chosen, chosen_bits = splat(math.inf), splat(0), splat(0)
    for symmetry in range(SYMMETRIES):
        for place in range(count):
            value = load(spectra, places[symmetry, place] * LANES) * signs[symmetry, place]
            store(lowest, inputs + place * LANES, value)
        for basis in range(len(bits) // SYMMETRIES):
            number = 1 + basis * SYMMETRIES + symmetry
            for first in range(0, count, _OUTPUTS):
                row = ((octave * BASES + basis) * ROOM + first) * ROOM
                _multiply(tables.bases, row, count, lowest, outputs + first * LANES)
            score = splat(bits[number])
            for place in range(count):
                energy = load(lowest, outputs + place * LANES) * load(lowest, outputs + place * LANES)
                estimate = minimum(energy * (1 / SECONDARY_BIT), log2(energy + 1) + SIGNIFICANCE_BITS)
                score = fma(estimate, 1 + LATENESS / count * place, score)
            if smallest(score - least) < 0:
                for at in range(0, count * LANES, LANES):
                    better = where_less(score, least, load(lowest, outputs + at), load(lowest, kept + at))
                    store(lowest, kept + at, better)
            chosen = where_less(score, least, number, chosen)
            chosen_bits = where_less(score, least, bits[number], chosen_bits)
            least = minimum(score, least)
    for place in range(count):
        store(lowest, place * LANES, load(spectra, places[0, place] * LANES))
        store(spectra, places[0, place] * LANES, load(lowest, kept + place * LANES))
    return chosen, chosen_bits


@inlined
def _multiply(bases: Array, row: int, count: int, lowest: Array, to: int) -> None:
    a = b = c = d = e = f = g = h = splat(0)
    for place in range(count):
        value, at = load(lowest, (ROOM + place) * LANES), row + place
        a, b = fma(item(bases, at), value, a), fma(item(bases, at + ROOM), value, b)
        c, d = fma(item(bases, at + 2 * ROOM), value, c), fma(item(bases, at + 3 * ROOM), value, d)
        e, f = fma(item(bases, at + 4 * ROOM), value, e), fma(item(bases, at + 5 * ROOM), value, f)
        g, h = fma(item(bases, at + 6 * ROOM), value, g), fma(item(bases, at + 7 * ROOM), value, h)
    store_four(lowest, to, LANES, a, b, c, d)
    store_four(lowest, to + 4 * LANES, LANES, e, f, g, h)
