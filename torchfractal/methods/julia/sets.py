"""Mandelbrot and Julia sets by escape time, in fixed-point integers so that every machine agrees."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Fixed: TypeAlias = NDArray[np.int32]

SIDE = 256
MAX_ITERATIONS = 64
# An orbit is dropped before |z| passes 6, so with this many bits after the point |z|² fits in an int32.
FRACTION_BITS = 12
ONE = 1 << FRACTION_BITS


def escape_times(z: Fixed, c: Fixed) -> Fixed:
    """How many steps of ``z ← z² + c`` each point takes to leave ``|z| ≤ 2``, up to ``MAX_ITERATIONS``.

    ``z`` and ``c`` are real and imaginary parts ``[2, n]`` in units of ``1 / ONE``, within ±2.
    """
    (x, y), (real, imaginary) = z, c
    times = np.full(len(x), MAX_ITERATIONS, np.int32)
    points = np.arange(len(x))
    for step in range(MAX_ITERATIONS):
        xx, yy = x * x, y * y
        inside = xx + yy <= 4 * ONE * ONE
        if not inside.all():
            times[points[~inside]] = step
            points, x, y, xx, yy = points[inside], x[inside], y[inside], xx[inside], yy[inside]
            real, imaginary = real[inside], imaginary[inside]
        x, y = ((xx - yy) >> FRACTION_BITS) + real, (x * y >> FRACTION_BITS - 1) + imaginary
    return times


def mandelbrot_points() -> Fixed:
    """The ``c`` ``[2, n]`` that stay bounded on a grid over [−2, 1] × [−1.5, 1.5], row by row."""
    c = _grid(left=-2 * ONE, rows=SIDE)
    return c[:, escape_times(np.zeros_like(c), c) == MAX_ITERATIONS]


def julia_set(c: Fixed) -> Fixed:
    """Escape times ``[SIDE / 2, SIDE]`` for one ``c`` ``[2]``, over [−1.5, 1.5] × [−1.5, 0].

    The other half is this one turned half way round, which an isometry supplies.
    """
    z = _grid(left=-3 * ONE // 2, rows=SIDE // 2)
    return escape_times(z, np.repeat(c[:, None], z.shape[1], 1)).reshape(-1, SIDE)


def _grid(left: int, rows: int) -> Fixed:
    line = np.arange(SIDE, dtype=np.int32) * (3 * ONE // SIDE)
    return np.stack([np.tile(line + left, rows), np.repeat(line[:rows] - 3 * ONE // 2, SIDE)])
