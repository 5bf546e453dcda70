"""Tabled asymmetric numeral systems (Duda 2013) with static tables, for runs of integers.

Each symbol of a run names its own table, and all of them are known before the run is read. So no symbol waits
for another's value, and four states take turns on one stream of bits, which a processor works on at once. A
value that its table lacks is an *escape*, and follows its run as an Exp-Golomb code.
"""

from typing import NamedTuple

import numpy as np

from torchfractal.kernels.integer_simd import (
    LANES,
    at,
    bit_length,
    equal_lanes,
    load,
    maximum,
    prefetch,
    put,
    word_at,
)
from torchfractal.kernels.jit import Array, as_index, as_int, helper, inlined, kernel

STATE_BITS, TURNS = 9, 4
STATES = 1 << STATE_BITS

# A table has a count for each value from LOWEST to HIGHEST, and then for the escape. They add up to STATES.
LOWEST, HIGHEST = -96, 127
ESCAPE = HIGHEST - LOWEST + 1

# What a state of a table decodes to. An escape's value is _ESCAPED plus the order of its code.
ENTRY = np.dtype([("bits", np.uint8), ("value", np.int8), ("base", np.uint16)])
_ESCAPED, _ENTRIES_PER_LINE = -128, 16
_WIDEST = 30  # bits of an escape after its prefix, so that every value fits an int32

PADDING = bytes(16)  # that a stream needs after it, since whole words are read
SLACK = 2 * LANES  # elements that a run needs after it

# The fields of a cursor: the next bit, the end of the stream, and the states.
POSITION, END, FIRST_STATE, CURSOR = 0, 1, 2, 2 + TURNS


class Tables(NamedTuple):
    """Some tables, as they are stored."""

    counts: Array  # [T, ESCAPE + 1] uint16
    orders: Array  # [T] uint8, of the Exp-Golomb code of each one's escapes

    def entries(self) -> Array:
        """The ``ENTRY`` of each state of each table, and of one more table that reads nothing."""
        entries = np.zeros((len(self.counts) + 1, STATES), ENTRY)
        entries["base"][-1] = np.arange(STATES)
        _fill_entries(self.counts, self.orders, np.empty(STATES + 1, np.int64), entries)
        return entries.ravel()

    def transitions(self) -> "Transitions":
        """What ``write`` takes."""
        values = self.entries()["value"].reshape(-1, STATES)[:-1].astype(np.int16)
        states = (
            np.where(values < LOWEST, ESCAPE, values - LOWEST).argsort(1, kind="stable").astype(np.uint16)
        )
        return Transitions(self, self.counts.cumsum(1, np.uint16) - self.counts, states)

    def bits(self, numbers: Array, values: Array) -> Array:
        """About how many bits some values take under the tables of these ``numbers``. The two broadcast."""
        symbols = np.where((values < LOWEST) | (values > HIGHEST), ESCAPE, values - LOWEST)
        counts, order = self.counts[numbers, symbols], self.orders[numbers].astype(np.int64)
        is_escape = (counts == 0) | (symbols == ESCAPE)
        width = np.frexp(2.0 * np.abs(values) - (values > 0) + 2.0**order)[1] - 1
        counts = np.where(is_escape, self.counts[numbers, ESCAPE], counts)
        return STATE_BITS - np.log2(counts, dtype=np.float64) + is_escape * (2 * width + 1 - order)


class Transitions(NamedTuple):
    """Tables with the state that follows each other one for each symbol."""

    tables: Tables
    starts: Array  # [T, ESCAPE + 1] where each symbol's states begin among those below
    states: Array  # [T, STATES] in order for each symbol


@kernel
def _fill_entries(counts: Array, orders: Array, starts: Array, entries: Array) -> None:
    """Spread each symbol evenly over the states, by a counting sort on the middles of its equal shares."""
    for table in range(len(counts)):
        starts[:] = 0
        for symbol in range(ESCAPE + 1):
            count = as_int(counts[table, symbol])
            for share in range(count):
                starts[as_index(_middle(share, count) + 1)] += 1
        for place in range(STATES):
            starts[place + 1] += starts[place]
        for symbol in range(ESCAPE + 1):
            count = as_int(counts[table, symbol])
            for share in range(count):
                place = as_index(_middle(share, count))
                entry, bits = entries[table, starts[place]], STATE_BITS + 1 - bit_length(count + share)
                entry.bits, entry.base = bits, (count + share << bits) - STATES
                entry.value = _ESCAPED + orders[table] if symbol == ESCAPE else LOWEST + symbol
                starts[place] += 1


@inlined
def _middle(share: int, count: int) -> int:
    return as_int(np.uint32((2 * share + 1) * (STATES // 2)) // np.uint32(count))


@inlined
def _bits_at(data: Array, position: int) -> int:
    """At least 56 bits from this one on, the first lowest."""
    return word_at(data, position >> 3) >> (position & 7)


@helper
def open_stream(data: Array, start: int, end: int, cursor: Array) -> None:
    """Set a cursor to the stream between two bytes of ``data``, which begins with its states."""
    cursor[POSITION], cursor[END] = 8 * start + TURNS * STATE_BITS, 8 * end
    for turn in range(TURNS):
        cursor[FIRST_STATE + turn] = word_at(data, start) >> turn * STATE_BITS & STATES - 1


@helper
def is_at_end(data: Array, cursor: Array) -> bool:
    """Whether a stream ends here as a sound one does: with every state at 0, and zeros to fill a byte."""
    left, states = cursor[END] - cursor[POSITION], 0
    for turn in range(TURNS):
        states |= cursor[FIRST_STATE + turn]
    return 0 <= left < 8 and not states and not _bits_at(data, cursor[POSITION]) & (1 << left) - 1


@inlined
def prefetch_table(entries: Array, table: int) -> None:
    """Bring a table into the cache. Reading would otherwise wait for one line of it after another."""
    for state in range(0, STATES, _ENTRIES_PER_LINE):
        prefetch(entries, table * STATES + state)


@helper
def read_run(data: Array, entries: Array, cursor: Array, run: Array, first: int, count: int) -> bool:
    """Replace ``count`` table numbers of ``run``, each times ``STATES``, by the values that they decode.

    It returns False if the stream ends too soon or holds an impossible escape.
    """
    for place in range(first + count, first + count + LANES):
        put(run, place, len(entries) - STATES)
    position, end = cursor[POSITION], cursor[END]
    a, b, c, d = (
        cursor[FIRST_STATE],
        cursor[FIRST_STATE + 1],
        cursor[FIRST_STATE + 2],
        cursor[FIRST_STATE + 3],
    )
    for place in range(first, first + count, TURNS):
        if position > end:
            return False
        word = _bits_at(data, position)
        a, word, position = _read_symbol(entries, run, place, a, word, position)
        b, word, position = _read_symbol(entries, run, place + 1, b, word, position)
        c, word, position = _read_symbol(entries, run, place + 2, c, word, position)
        d, word, position = _read_symbol(entries, run, place + 3, d, word, position)
    cursor[FIRST_STATE], cursor[FIRST_STATE + 1], cursor[FIRST_STATE + 2], cursor[FIRST_STATE + 3] = (
        a,
        b,
        c,
        d,
    )

    for start in range(first, first + count, LANES):
        values = load(run, start)
        escapes = equal_lanes(maximum(values, LOWEST), values) ^ (1 << LANES) - 1
        while escapes and position <= end:
            lowest_bit = escapes & -escapes
            escapes ^= lowest_bit
            position = _read_escape(data, position, end, run, start + bit_length(lowest_bit) - 1)
    cursor[POSITION] = position
    return position <= end


@inlined
def _read_symbol(
    entries: Array, run: Array, place: int, state: int, word: int, position: int
) -> tuple[int, int, int]:
    entry = entries[as_index(at(run, place) + state)]
    bits, base = as_int(entry.bits), as_int(entry.base)
    put(run, place, entry.value)
    return base + (word & (1 << bits) - 1), word >> bits, position + bits


@inlined
def _read_escape(data: Array, position: int, end: int, run: Array, place: int) -> int:
    """Read the value of one escape, and return the position after it; or one beyond the ``end``."""
    order, word = at(run, place) - _ESCAPED, _bits_at(data, position)
    prefix = bit_length(word & -word)  # some zeros, and a one
    width = order + prefix - 1
    if not prefix or width > _WIDEST:
        return end + 1
    folded = (_bits_at(data, position + prefix) & (1 << width) - 1) + (1 << width) - (1 << order)
    put(run, place, folded + 1 >> 1 if folded & 1 else -(folded >> 1))
    return position + prefix + width


def write(transitions: Transitions, runs: list[tuple[Array, Array]]) -> bytes:
    """One stream of some runs, each of which is the numbers of its tables and its values."""
    numbers, values = (np.concatenate(parts, dtype=np.int32) for parts in zip(*runs, strict=True))
    if len(values) and np.abs(values).max() >= 1 << _WIDEST - 2:
        raise ValueError("a symbol is too large for the file format; choose a lower quality")
    ends = np.cumsum([0, *(len(run) for run, _ in runs)])
    fields = np.empty((TURNS + 3 * len(values), 2), np.uint32)
    first = _encode(transitions, numbers, values, ends, np.zeros(TURNS, np.int64), fields)
    data = np.empty(4 * (len(fields) - first) + 1, np.uint8)
    return data[: _pack(fields[first:], data)].tobytes()


@kernel
def _encode(
    transitions: Transitions, numbers: Array, values: Array, ends: Array, states: Array, fields: Array
) -> int:
    """Fill ``fields``, each some bits and their number, from the end backwards, and return the first."""
    (counts, orders), free = transitions.tables, len(fields)
    for run in range(len(ends) - 2, -1, -1):
        for place in range(ends[run + 1] - 1, ends[run] - 1, -1):
            table, value = at(numbers, place), at(values, place)
            if _symbol_of(counts, table, value) == ESCAPE:
                code = 2 * abs(value) - (value > 0) + (1 << at(orders, table))
                width = bit_length(code) - 1
                zeros = width - at(orders, table)
                free = _prepend(
                    fields, _prepend(fields, free, code - (1 << width), width), 1 << zeros, zeros + 1
                )
        for place in range(ends[run + 1] - 1, ends[run] - 1, -1):
            table, turn = at(numbers, place), (place - ends[run]) & TURNS - 1
            symbol = table * (ESCAPE + 1) + _symbol_of(counts, table, at(values, place))
            state, count = at(states, turn) + STATES, at(counts, symbol)
            bits = STATE_BITS + 1 - bit_length(count)
            bits -= state >> bits < count
            free = _prepend(fields, free, state & (1 << bits) - 1, bits)
            share = at(transitions.starts, symbol) + (state >> bits) - count
            put(states, turn, at(transitions.states, table * STATES + share))
    for turn in range(TURNS - 1, -1, -1):
        free = _prepend(fields, free, at(states, turn), STATE_BITS)
    return free


@inlined
def _symbol_of(counts: Array, table: int, value: int) -> int:
    is_direct = LOWEST <= value <= HIGHEST and at(counts, table * (ESCAPE + 1) + value - LOWEST) > 0
    return value - LOWEST if is_direct else ESCAPE


@inlined
def _prepend(fields: Array, free: int, bits: int, count: int) -> int:
    put(fields, 2 * free - 2, bits)
    put(fields, 2 * free - 1, count)
    return free - 1


@kernel
def _pack(fields: Array, data: Array) -> int:
    """Lay the fields end to end, lowest bit first, and return the number of bytes."""
    waiting = count = length = 0
    for field in range(len(fields)):
        waiting, count = waiting | at(fields, 2 * field) << count, count + at(fields, 2 * field + 1)
        while count >= 8:
            put(data, length, waiting)
            waiting, count, length = waiting >> 8, count - 8, length + 1
    put(data, length, waiting)
    return length + (count > 0)
