"""The search for a secondary transform, for 16 blocks at a time."""

import math
from typing import NamedTuple

import numpy as np

from torchfractal.kernels.dct import store_four
from torchfractal.kernels.jit import Array, helper, inlined
from torchfractal.kernels.simd import (
    LANES,
    Vector,
    bit_pattern,
    fma,
    item,
    largest,
    load,
    minimum,
    splat,
    store,
    where_less,
)
from torchfractal.methods.adaptive.encoder.constants import (
    EXPONENT_BIAS,
    LATENESS,
    OCTAVES_PER_PATTERN,
    SECONDARY_BIT,
    SIGNIFICANCE_BITS,
)
from torchfractal.methods.adaptive.format.kernels.residuals import ROOM, Tables
from torchfractal.methods.adaptive.format.limits import BASES, SYMMETRIES

# The parts of the working memory, in vectors: what the spectra held, and the same transposed; the sums of
# each class of inputs; and the outputs of the best transform so far.
_SUMS, _KEPT, WORK = 2 * ROOM, 6 * ROOM, 7 * ROOM
_PART = ROOM * LANES
_MIRRORINGS = 4


class Secondaries(NamedTuple):
    """The transforms to try on blocks of one size."""

    bits: Array  # of no transform, and of each one to try; empty if there are none
    by_parity: Array  # the numbers of the inputs, ordered by ``v % 2 + 2 (u % 2)``
    bounds: Array  # [5] of those four classes


@helper
def try_secondaries(
    spectra: Array, tables: Tables, octave: int, tried: Secondaries, work: Array
) -> tuple[Vector, Vector]:
    """Put each lane of ``spectra`` through its most promising transform, and return that and its bits.

    ``work`` then starts with what the spectra held. Mirroring a block only negates its odd frequencies, so
    the sums of four classes of inputs give a basis's outputs under all four mirrorings.
    """
    count, places = tables.counts[octave, -1], tables.places[octave]
    for place in range(count):
        store(work, place * LANES, load(spectra, places[0, place] * LANES))
        store(work, _PART + place * LANES, load(spectra, places[_MIRRORINGS, place] * LANES))
    least, chosen, chosen_bits = splat(math.inf), splat(0), splat(0)
    for first in range(1, len(tried.bits), _MIRRORINGS):
        basis, transposed = (first - 1) // SYMMETRIES, (first - 1) % SYMMETRIES // _MIRRORINGS
        for parity in range(_MIRRORINGS):
            # Transposing exchanges the odd rows with the odd columns.
            to = _SUMS + ROOM * (3 - parity if transposed and 0 < parity < 3 else parity)
            members = tried.by_parity[tried.bounds[parity] : tried.bounds[parity + 1]]
            for output in range(0, count, 4):
                row = ((octave * BASES + basis) * ROOM + output) * ROOM
                _multiply(tables.bases, row, members, work, transposed * _PART, (to + output) * LANES)
        for flipped in range(2):
            number = first + 2 * flipped
            for score in _estimated_bits(work, count, 1 - 2 * flipped):
                bits = splat(tried.bits[number])
                chosen = where_less(score + bits, least, number, chosen)
                chosen_bits = where_less(score + bits, least, bits, chosen_bits)
                least, number = minimum(score + bits, least), number + 1
        if largest(chosen) >= first:
            _keep_outputs(work, count, chosen - first)
    for place in range(count):
        store(spectra, places[0, place] * LANES, load(work, (_KEPT + place) * LANES))
    return chosen, chosen_bits


@inlined
def _multiply(bases: Array, row: int, members: Array, work: Array, inputs: int, to: int) -> None:
    """Four outputs of a basis, from some of its inputs."""
    a = b = c = d = splat(0)
    for place in members:
        value, at = load(work, inputs + place * LANES), row + place
        a, b = fma(item(bases, at), value, a), fma(item(bases, at + ROOM), value, b)
        c, d = fma(item(bases, at + 2 * ROOM), value, c), fma(item(bases, at + 3 * ROOM), value, d)
    store_four(work, to, LANES, a, b, c, d)


@inlined
def _columns(work: Array, place: int, row_sign: Vector) -> tuple[Vector, Vector]:
    """What the even and the odd columns of the inputs add to an output, with this sign for the odd rows."""
    at = (_SUMS + place) * LANES
    even = fma(load(work, at + 2 * _PART), row_sign, load(work, at))
    return even, fma(load(work, at + 3 * _PART), row_sign, load(work, at + _PART))


@inlined
def _estimated_bits(work: Array, count: int, row_sign: int) -> tuple[Vector, Vector]:
    """The bits of all outputs, without and with mirroring left to right."""
    plain = mirrored = splat(0)
    weight, growth = np.float32(1), np.float32(LATENESS / count)
    for place in range(count):
        even, odd = _columns(work, place, splat(row_sign))
        plain, mirrored = (
            fma(_bits_of(even + odd), weight, plain),
            fma(_bits_of(even - odd), weight, mirrored),
        )
        weight += growth
    return plain, mirrored


@inlined
def _bits_of(output: Vector) -> Vector:
    energy = output * output
    coded = fma(bit_pattern(energy + 1), OCTAVES_PER_PATTERN, SIGNIFICANCE_BITS - EXPONENT_BIAS)
    return minimum(energy * (1 / SECONDARY_BIT), coded)


@inlined
def _keep_outputs(work: Array, count: int, mirroring: Vector) -> None:
    """Keep the outputs under each lane's ``mirroring``, unless that is negative."""
    row_sign = where_less(mirroring, 2, 1, -1)
    column_sign = where_less(mirroring + row_sign, 2, 1, -1)
    is_older = where_less(mirroring, 0, 1, 0)
    for place in range(count):
        (even, odd), at = _columns(work, place, row_sign), (_KEPT + place) * LANES
        store(work, at, either(is_older, load(work, at), fma(odd, column_sign, even)))


@inlined
def either(is_first: Vector, first: Vector, second: Vector) -> Vector:
    """A choice by lanes of 1 or 0, as arithmetic. LLVM would make ``where_less`` into a masked store."""
    return fma(first, is_first, second * (1 - is_first))
