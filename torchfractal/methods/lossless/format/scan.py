"""The covered pixels in raster order, a segment at a time. A segment is one row of a cell."""

import math

from torchfractal.kernels.integer_simd import at, equal_lanes, load, put
from torchfractal.kernels.jit import Array, Record, helper, kernel
from torchfractal.methods.lossless.format.arithmetic import has_run_out
from torchfractal.methods.lossless.format.candidates import choose_candidate, remember
from torchfractal.methods.lossless.format.canvas import copy
from torchfractal.methods.lossless.format.cells import CELL, PHOTOGRAPHIC, UNCOVERED
from torchfractal.methods.lossless.format.copies import REPEAT_LIMIT, code_copy
from torchfractal.methods.lossless.format.novel import code_novel
from torchfractal.methods.lossless.format.photographic import code_photographic
from torchfractal.methods.lossless.format.state import MARGIN, Canvas, Tables

_HIT, _LATE_HIT, _MISS = range(3)


@helper
def _spread(model: Record, canvas: Canvas, origin: int, first: int, end: int) -> None:
    while first < end:
        copy(model, canvas, origin, first)
        first += 1


@kernel
def code_pixels(
    models: Array,
    data: Array,
    counters: Array,
    beliefs: Array,
    slots: Array,
    samples: Array,
    keys: Array,
    source: Array,
    columns: Array,
    repeats: Array,
    top: int,
    bottom: int,
    width: int,
    latest: int,
    modes: Array,
    bits: Array,
) -> int:
    """Code the covered cells in these rows of pixels. When writing, add to ``bits`` what each one costs.

    ``latest`` is the place of the last pixel coded. It is returned for the next rows.
    """
    model: Record = models[0]
    tables, canvas = Tables(counters, beliefs, slots), Canvas(samples, keys, source, columns)
    stride, across = model.stride, modes.shape[1]
    spent = 8 * model.position - math.log2(model.range)
    for y in range(top, bottom):
        for cell in range(1, across - 1):
            above = y // CELL * across + cell
            here = above + across
            if at(modes, here) == UNCOVERED:
                continue
            if has_run_out(model, data):
                return latest
            column = (cell - 1) * CELL + MARGIN
            place, count = (y + MARGIN) * stride + column, min(CELL, width + MARGIN - column)

            # Neighbours that are not covered take the colour of a pixel that is.
            is_open = y % CELL == 0 and at(modes, above) == UNCOVERED
            if at(modes, here - 1) == UNCOVERED:
                _spread(model, canvas, latest if is_open else place - stride, place - MARGIN, place)
            if is_open:
                first = place - (MARGIN if at(modes, above - 1) == UNCOVERED else 0)
                end = place + CELL + (MARGIN if at(modes, above + 1) == UNCOVERED else 0)
                _spread(model, canvas, place - 1, first - stride, end - stride)
                _spread(model, canvas, place - 1, first - 2 * stride, end - 2 * stride)
                put(repeats, cell, REPEAT_LIMIT)

            if at(modes, here) == PHOTOGRAPHIC:
                code_photographic(model, data, canvas, place, column, count)
            elif not code_copy(model, data, counters, canvas, repeats, place, column, cell, count):
                for step in range(count):
                    origin, refusals = choose_candidate(
                        model, data, tables, canvas, place + step, column + step, count - step
                    )
                    if origin:
                        copy(model, canvas, origin, place + step)
                    else:
                        code_novel(model, data, tables, canvas, place + step)
                    outcome = _MISS if not origin else _LATE_HIT if refusals else _HIT
                    remember(model, slots, canvas, place + step, column + step, outcome)

            inside = (1 << count) - 1
            is_repeat = equal_lanes(load(keys, place), load(keys, place - stride)) & inside == inside
            put(repeats, cell, min(at(repeats, cell) + 1, REPEAT_LIMIT) if is_repeat else 0)
            latest = place + count - 1
            if at(modes, here + 1) == UNCOVERED:
                _spread(model, canvas, latest, latest + 1, place + CELL + MARGIN)
            if model.writing:
                total = 8 * model.position - math.log2(model.range)
                bits[y // CELL, cell - 1] += total - spent
                spent = total
    return latest
