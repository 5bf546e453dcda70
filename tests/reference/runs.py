"""``format-runs.md``."""

from types import SimpleNamespace

import numpy as np

from tests.reference.exact import Bits, context, length


def decode(data, shape):
    channels, height, width = shape
    bits = Bits(data, 14)  # which gives 2¹² counters
    last_colour, high, low = (bits.number(0) for _ in range(3))
    colours = np.array([bits.number(1) for _ in range(channels * (last_colour + 1))]).reshape(channels, -1)
    rows = [[]]
    for _ in range(height):
        rows.append(read_row(bits, rows[-1], width))
    runs = [run for row in rows for run in row]
    assert last_colour < len(runs) == 65536 * high + low <= height * width // 6
    assert len(data) == bits.shifts + 2 and bits.low < 2**16
    return colours[:, [run.colour for run in runs for _ in range(run.length)]].reshape(shape)


def read_row(bits, above, width):
    row, x, e = [], 0, 0
    while x < width:
        e = min(e, max(len(above) - 1, 0))
        run = SimpleNamespace(colour=read_colour(bits, above, e, row[-1].colour if row else None))
        run.follows = read_followed(bits, above, e, run.colour, x)
        if run.follows is None:
            run.end, run.shift, run.bend, run.age = x + 1 + bits.number(3), 0, 0, 0
            e = max(e, sum(other.end <= run.end for other in above))
        else:
            read_shift(bits, run, above[run.follows], width)
            e = run.follows + 1
        assert x < run.end <= width
        run.length, x = run.end - x, run.end
        row.append(run)
    return row


def read_colour(bits, above, e, left):
    refused = []
    for rank, k in enumerate((e, e + 1, e - 1)):
        if 0 <= k < len(above) and above[k].colour not in (left, *refused):
            if bits.counted(context("NEARBY", rank, bool(refused), above[e].length <= 2)):
                return above[k].colour
            refused.append(above[k].colour)
    return bits.number(2)


def read_followed(bits, above, e, colour, x):
    offers = [k for k in range(e, min(e + 8, len(above))) if above[k].colour == colour]
    for refused, k in enumerate(offers):
        gap = 0 if k == len(above) - 1 else min(length(above[k + 1].length), 5)
        if bits.counted(context("FOLLOWS", min(refused, 2), k > e, gap, above[k].end <= x)):
            return k
    return None


def read_shift(bits, run, a, width):
    last = a.end == width
    straight = 0 if last else a.shift
    steepness = min(length(abs(straight)), 4)
    sign = 1 if straight > 0 or (straight == 0 and a.bend >= 0) else -1
    history = -1 if last else -2 if a.follows is None else length(a.age)
    turn = 0 if last else sign * a.bend
    if bits.counted(context("STRAIGHT", steepness, turn, history)):
        run.shift, run.bend, run.age = straight, a.bend, min(a.age + 1, 8)
    else:
        run.bend = sign if bits.counted(context("BENDS", steepness, turn, min(history, 1))) else -sign
        run.shift, run.age = straight + run.bend * (1 + bits.number(8 if history < 0 else 4 + steepness)), 0
    run.end = a.end + run.shift
