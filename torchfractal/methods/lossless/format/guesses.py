"""Guesses at a novel sample, and the contexts that weigh them.

Most contexts say where some guesses lie against a threshold, so guesses that disagree are weighed together.
"""

from typing import NamedTuple, TypeAlias

from torchfractal.kernels.integer_simd import Vector, at, bit_length, integer, maximum, minimum, vector
from torchfractal.kernels.jit import Array, Record, inlined
from torchfractal.methods.lossless.format.candidates import BEST_MATCH
from torchfractal.methods.lossless.format.contexts import (
    CORNER,
    EDGE,
    FOLLOWER,
    LINEAR,
    REFUSED,
    SHADES,
    TRENDS,
    VALUE,
    context,
)

ABSENT = -(1 << 20)  # a guess that lies below every threshold
_SHADE_BITS = 3  # tuned for the least size of screenshots, charts and text, like the reaches below

# A guess at a sample, and its reach: how many distances from the threshold are told apart on each side.
_Guess: TypeAlias = tuple[int, int]
_NO_GUESS = 0, 0  # with no reach, it compares as −1 whatever the threshold
_Table: TypeAlias = tuple[tuple[int, _Guess, _Guess, _Guess], ...]


class Neighbourhood(NamedTuple):
    """What the pixels around a sample suggest for it. The remarks say "in the first plane; in later ones"."""

    west: int
    north: int
    north_west: int
    north_east: int
    trend: int  # the column above, continued; the blend
    other_trend: int  # the row, continued; the pixel's sample in the previous plane
    edge: int  # a straight edge, continued; the best match's sample
    edge_class: int  # whether that edge is steep; how badly the match fits, in octaves
    spread: int  # how far the guesses disagree, in octaves
    shades: int  # a hash of the neighbours' brightness; of the pixel's last two samples
    follower: int  # the neighbour that an edge leads to; the blend
    centre: int  # where the search starts: nowhere, which is −1; the blend


class Lanes(NamedTuple):
    """The first, second or third guess of all eight contexts."""

    guesses: Vector
    reaches: Vector


@inlined
def context_table(near: Neighbourhood, plane: int, last: int, linear: int, likely: int) -> _Table:
    """A row for each context: its hash, and the guesses that it compares with the threshold.

    ``last`` is the pixel's sample in the previous plane, ``linear`` the linear prediction, and ``likely`` the
    sample of the colour that the smallest template proposed.
    """
    role, gradient = min(plane, 2), near.west + near.north - near.north_west
    return (
        # The linear prediction, given how smooth the surroundings are.
        (context(LINEAR, role, near.spread, 0, 0), (linear, 6), _NO_GUESS, _NO_GUESS),
        # The plane through the three nearest neighbours, and two of those.
        (context(CORNER, role, 0, 0, 0), (gradient, 3), (near.west, 3), (near.north, 3)),
        # Ramps in either direction.
        (context(TRENDS, role, 0, 0, 0), (near.trend, 4), (near.other_trend, 3), (near.north_east, 2)),
        # An anti-aliased edge.
        (context(EDGE, role, near.edge_class, 0, 0), (near.edge, 4), _NO_GUESS, _NO_GUESS),
        # A colour that was proposed and refused, which may still be near.
        (context(REFUSED, role, 0, 0, 0), (linear, 3), (near.trend, 3), (likely, 3)),
        # The rest have no guess. They learn which values follow the pixel's last sample,
        (context(VALUE, plane, last, 0, 0), _NO_GUESS, _NO_GUESS, _NO_GUESS),
        # which follow the shades around it,
        (near.shades, _NO_GUESS, _NO_GUESS, _NO_GUESS),
        # and which follow the likeliest neighbour.
        (context(FOLLOWER, plane, near.follower, 0, 0), _NO_GUESS, _NO_GUESS, _NO_GUESS),
    )


@inlined
def by_row(with_guesses: int, without: int) -> Vector:
    """One value for the rows of ``context_table`` that have guesses, and another for the last three."""
    return vector(
        with_guesses, with_guesses, with_guesses, with_guesses, with_guesses, without, without, without
    )


@inlined
def in_first_plane(model: Record, samples: Array, here: int, texture: int) -> Neighbourhood:
    stride, coarse = model.stride, max(bit_length(model.top) - _SHADE_BITS, 0)
    west, north = at(samples, here - 1), at(samples, here - stride)
    north_west, north_east = at(samples, here - stride - 1), at(samples, here - stride + 1)
    edge, is_steep = _edge(samples, here, stride)
    return Neighbourhood(
        west,
        north,
        north_west,
        north_east,
        trend=2 * north - at(samples, here - 2 * stride),
        other_trend=2 * west - at(samples, here - 2),
        edge=edge,
        edge_class=integer(is_steep),
        spread=bit_length(texture),
        shades=context(SHADES, west >> coarse, north >> coarse, north_west >> coarse, north_east >> coarse),
        follower=north if abs(west - north_west) < abs(north - north_west) else west,
        centre=integer(-1),
    )


@inlined
def in_later_plane(model: Record, samples: Array, place: int, plane: int, linear: int) -> Neighbourhood:
    """Each neighbour moves by as much as it was wrong in the previous plane."""
    stride, area = model.stride, model.area
    here, match = plane * area + place, plane * area + at(model.proposals, BEST_MATCH)
    last, before_last = at(samples, here - area), at(samples, here - 2 * area) if plane > 1 else 0
    west = last + _rise(samples, here - 1, area)
    north = last + _rise(samples, here - stride, area)
    north_east = last + _rise(samples, here - stride + 1, area)
    mismatch = abs(at(samples, here - 1) - at(samples, match - 1))
    mismatch += abs(at(samples, here - stride) - at(samples, match - stride))
    blend = min(max(_blend(samples, here, stride, area), 0), model.top)
    return Neighbourhood(
        west,
        north,
        last + _rise(samples, here - stride - 1, area),
        north_east,
        trend=blend,
        other_trend=last,
        edge=last + _rise(samples, match, area),
        edge_class=bit_length(mismatch),
        spread=bit_length(abs(west - north) + abs(north - north_east) + abs(linear - blend)),
        shades=context(SHADES, last, before_last, plane, -1),
        follower=blend,
        centre=blend,
    )


@inlined
def _rise(samples: Array, here: int, area: int) -> int:
    """How far a sample lies above that of the previous plane."""
    return at(samples, here) - at(samples, here - area)


@inlined
def _blend(samples: Array, here: int, stride: int, area: int) -> int:
    """A sample that lies between two neighbours as it does in the previous plane, whose extremes they are."""
    before, low, high = here - area, 1, 1
    for back in (stride, stride + 1, stride - 1, 2, 2 * stride):
        low = back if at(samples, before - back) < at(samples, before - low) else low
        high = back if at(samples, before - back) > at(samples, before - high) else high
    span = at(samples, before - high) - at(samples, before - low)
    gone = at(samples, before) - at(samples, before - low)
    if span == 0:
        return at(samples, here - low) + gone
    rise = at(samples, here - high) - at(samples, here - low)
    return at(samples, here - low) + (2 * gone * rise + span) // (2 * span)


@inlined
def _edge(samples: Array, here: int, stride: int) -> tuple[int, bool]:
    """The sample that continues a straight anti-aliased edge, and whether the edge is steep.

    Across such an edge, the sum of each row (or column) differs from the last by a constant.
    """
    above, higher = here - stride, here - 2 * stride
    west, north, corner = at(samples, here - 1), at(samples, above), at(samples, above - 1)
    across = abs(north - corner) + abs(at(samples, above + 1) - north)
    if across > abs(west - corner) + abs(north - at(samples, higher)):
        row = at(samples, above - 2) + corner + north + at(samples, above + 1)
        far_row = at(samples, higher - 2) + at(samples, higher - 1) + at(samples, higher)
        far_row += at(samples, higher + 1) + at(samples, higher + 2)
        return 2 * row - far_row - west - at(samples, here - 2), True
    column = west + corner + at(samples, higher - 1)
    far_column = at(samples, here - 2) + at(samples, above - 2) + at(samples, higher - 2)
    return 2 * column - far_column - north - at(samples, higher), False


@inlined
def as_lanes(table: _Table, top: int) -> tuple[Vector, tuple[Lanes, Lanes, Lanes]]:
    """The table's columns, with a lane for each context. First and second guesses are clamped."""
    a, b, c, d, e, f, g, h = table
    first = _column((a[1], b[1], c[1], d[1], e[1], f[1], g[1], h[1]))
    second = _column((a[2], b[2], c[2], d[2], e[2], f[2], g[2], h[2]))
    third = _column((a[3], b[3], c[3], d[3], e[3], f[3], g[3], h[3]))
    first = Lanes(minimum(maximum(first.guesses, 0), top), first.reaches)
    second = Lanes(minimum(maximum(second.guesses, 0), top), second.reaches)
    return vector(a[0], b[0], c[0], d[0], e[0], f[0], g[0], h[0]), (first, second, third)


@inlined
def _column(guesses: tuple[_Guess, ...]) -> Lanes:
    a, b, c, d, e, f, g, h = guesses
    return Lanes(
        vector(a[0], b[0], c[0], d[0], e[0], f[0], g[0], h[0]),
        vector(a[1], b[1], c[1], d[1], e[1], f[1], g[1], h[1]),
    )


@inlined
def against(lanes: Lanes, threshold: int, shift: int) -> Vector:
    """Each guess's side of the threshold, and its distance in halves of the interval on that side."""
    distances = (lanes.guesses - threshold << 1) + 1 >> shift
    return minimum(maximum(distances, 0 - lanes.reaches), lanes.reaches - 1)
