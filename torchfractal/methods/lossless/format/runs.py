"""Masks as runs of one colour, whose ends follow those in the row above. See ``docs/format-runs.md``.

It takes time for each run and not for each pixel, so a mask decodes several times as fast as by its cells.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from torchfractal._support.errors import FormatError
from torchfractal.kernels.integer_simd import bit_length, integer
from torchfractal.kernels.jit import Array, Record, helper, inlined, kernel
from torchfractal.methods.lossless.format.arithmetic import has_run_out
from torchfractal.methods.lossless.format.contexts import BENDS, FOLLOWS, NEARBY, STRAIGHT, context
from torchfractal.methods.lossless.format.counters import code_counted
from torchfractal.methods.lossless.format.side import code_number
from torchfractal.methods.lossless.format.stream import Stream

PIXELS_A_RUN = 6  # at least, on average. With fewer, coding cells is as quick.
REACH = 8  # runs of the row above that one may follow

RUN = np.dtype(
    [
        ("length", np.int32),
        ("end", np.int32),  # the column after its last pixel
        ("colour", np.int32),  # its place in the table
        ("follows", np.int32),  # the number of the run above whose end its own is told from, or −1
        ("shift", np.int32),  # from that end to its own
        ("bend", np.int16),  # the sign of the latest change in that shift, from one row to the next
        ("age", np.int16),  # the rows since that change
    ]
)

# The fields of numbers. That of a bend's size is followed by more, for steeper shifts.
_COUNTS, _SAMPLES, _COLOUR, _LENGTH, _BEND_SIZE = range(5)
_COUNTERS, _OLDEST, _STEEPEST = 1 << 12, 8, 4
_DAMAGED = "the exact pixels are damaged: their runs do not fill the rows"


class Runs(NamedTuple):
    """An image, row by row. No two runs in a row that touch have one colour."""

    colours: Array  # [C, n] the samples of each
    runs: Array  # of RUN


def write(image: Runs, height: int, width: int) -> bytes:
    """The payload. Runs need only their ends, their colours and which they follow."""
    room = 16 * len(image.runs) + 8 * image.colours.size + 64
    stream = Stream(np.empty(room, np.uint8), _COUNTERS, writing=True)
    stream.put(_COUNTS, [image.colours.shape[1] - 1, *divmod(len(image.runs), 1 << 16)])
    stream.put(_SAMPLES, image.colours.ravel().tolist())
    code_runs(stream.models, stream.data, stream.counters, height, width, image.colours.shape[1], image.runs)
    assert not stream.has_run_out()
    return stream.written()


def read(data: bytes, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """The pixels ``[C, H, W]``, or a ``FormatError`` unless this is a whole payload for them."""
    channels, height, width = shape
    stream = Stream(np.frombuffer(data, np.uint8).copy(), _COUNTERS, writing=False)
    last_colour, high, low = stream.get(_COUNTS, 3)
    count, most = high << 16 | low, min(height * width // PIXELS_A_RUN, np.iinfo(np.int32).max)
    if not last_colour < count <= most:
        raise FormatError(_DAMAGED)
    samples, runs = stream.get(_SAMPLES, channels * (last_colour + 1)), np.empty(count, RUN)
    if max(samples) > (peak := 256 ** np.dtype(dtype).itemsize - 1):
        raise FormatError(f"the exact pixels are damaged: a value is above {peak}")
    if not code_runs(stream.models, stream.data, stream.counters, height, width, last_colour + 1, runs):
        raise FormatError(_DAMAGED)
    stream.check_end()
    colours = np.array(samples, dtype).reshape(channels, -1).take(runs["colour"], 1)
    return colours.repeat(runs["length"], 1).reshape(shape)


class _Coder(NamedTuple):
    model: Record
    data: Array
    counters: Array
    runs: Array


@kernel
def code_runs(
    models: Array, data: Array, counters: Array, height: int, width: int, colours: int, runs: Array
) -> bool:
    """Write or read all the runs, and say whether they fill the rows exactly."""
    coder, number, first_above = _Coder(models[0], data, counters, runs), integer(0), integer(0)
    for _ in range(height):
        # ``expected`` is the run of the row above that the next one most likely continues.
        first, expected, column, before = number, first_above, integer(0), integer(-1)
        while column < width:
            if number == len(runs) or has_run_out(coder.model, data):
                return False
            run, expected = runs[number], min(expected, first - 1)
            run.colour = _code_colour(coder, run, expected, first_above, first, before)
            _code_followed(coder, run, max(expected, first_above), first, column, width)
            if run.follows < 0:
                run.end = column + 1 + code_number(coder.model, data, counters, _LENGTH, run.end - column - 1)
                run.shift = run.bend = run.age = 0
                while first_above <= expected < first and runs[expected].end <= run.end:
                    expected += 1
            else:
                _code_shift(coder, run, runs[run.follows], width)
                expected = run.follows + 1
            if not column < run.end <= width or run.colour >= colours:
                return False
            run.length = run.end - column
            column, before, number = integer(run.end), integer(run.colour), number + 1
        first_above = first
    return number == len(runs)


@helper
def _flag(coder: _Coder, hashed: int, bit: bool) -> bool:
    return code_counted(coder.model, coder.data, coder.counters, hashed, bit)


@inlined
def _code_colour(coder: _Coder, run: Record, expected: int, first_above: int, stop: int, before: int) -> int:
    """The colour of the expected run or of one beside it, unless it is the one ``before``; or any other."""
    refused = last_refused = before
    for rank in range(3):
        near = expected + (-1 if rank == 2 else rank)
        if not first_above <= near < stop:
            continue
        colour = integer(coder.runs[near].colour)
        if colour in (before, refused, last_refused):
            continue
        is_short = integer(coder.runs[expected].length <= 2)
        if _flag(coder, context(NEARBY, rank, integer(refused != before), is_short, 0), run.colour == colour):
            return colour
        refused, last_refused = colour, refused
    return code_number(coder.model, coder.data, coder.counters, _COLOUR, integer(run.colour))


@inlined
def _code_followed(coder: _Coder, run: Record, expected: int, stop: int, column: int, width: int) -> None:
    """Offer each run of the same colour, from the expected one on."""
    wanted, run.follows, refusals = run.follows, -1, integer(0)
    for near in range(expected, min(expected + REACH, stop)):
        offered = coder.runs[near]
        if offered.colour != run.colour:
            continue
        # Where the next run above is about to vanish, this one is likely to merge with the one beyond.
        gap = min(bit_length(integer(coder.runs[near + 1].length)), 5) if offered.end < width else 0
        hashed = context(
            FOLLOWS, min(refusals, 2), integer(near > expected), gap, integer(offered.end <= column)
        )
        if _flag(coder, hashed, near == wanted):
            run.follows = near
            return
        refusals += 1


@inlined
def _code_shift(coder: _Coder, run: Record, above: Record, width: int) -> None:
    """The end of a run, by how its edge bends away from the direction that it had."""
    is_last = above.end == width
    straight = integer(0) if is_last else integer(above.shift)
    change, steepness = run.end - above.end - straight, min(bit_length(abs(straight)), _STEEPEST)
    # Edges that lean to the left and to the right share their statistics.
    sign = 1 if straight > 0 or (not straight and above.bend >= 0) else -1
    history = -1 if is_last else bit_length(integer(above.age)) if above.follows >= 0 else -2
    bend = integer(0) if is_last else sign * above.bend
    if _flag(coder, context(STRAIGHT, steepness, bend, history, 0), change == 0):
        change, run.bend, run.age = 0, above.bend, min(above.age + 1, _OLDEST)
    else:
        is_onward = _flag(coder, context(BENDS, steepness, bend, min(history, 1), 0), change * sign > 0)
        run.bend, run.age = sign if is_onward else -sign, 0
        field = _BEND_SIZE + (_STEEPEST if history < 0 else steepness)
        change = run.bend * (1 + code_number(coder.model, coder.data, coder.counters, field, abs(change) - 1))
    run.shift = straight + change
    run.end = above.end + run.shift
