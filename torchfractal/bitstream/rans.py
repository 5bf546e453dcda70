"""Interleaved rANS (Duda 2013) in NumPy, for several streams at once.

A stream deals its symbols out to many coders, its *lanes*, so that one vector step codes a symbol in each. A
*round* is a run of symbols whose probabilities are all known beforehand. Lanes would cost five bytes each,
but their first states carry the stream's raw bits and their last states are stored at their own length,
which leaves about half a byte.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from torchfractal._support.errors import FormatError
from torchfractal.bitstream.fields import Integers, Reader, from_bits, to_bits, varints

Bits: TypeAlias = NDArray[np.uint8]

PRECISION = 14
TOTAL = 1 << PRECISION  # what the frequencies of an alphabet add up to

_FLOOR_BITS, _WORD_BITS = 24, 16  # a state stays in [2 ** 24, 2 ** 40), by trading words with its stream
_FLOOR = 1 << _FLOOR_BITS

# A lane for this many symbols costs about 0.8% in size, and keeps a file to about as many vector steps.
_SYMBOLS_PER_LANE, _MOST_LANES = 384, 1024


class Lanes:
    """The lanes of ``B`` streams, side by side."""

    def __init__(self, counts: Integers) -> None:
        self.counts, self.first = counts, np.cumsum(counts) - counts
        self.total = int(counts.sum())
        self.stream = np.repeat(np.arange(len(counts)), counts)

    def deal(self, streams: NDArray[Any] | None, count: int) -> tuple[Integers | slice, int]:
        """Where a round's symbols lie in a flattened ``[steps, lanes]`` table, and the number of steps."""
        if streams is None:
            return slice(count), -(-count // self.total)
        order = by_stream(streams)
        sizes = np.bincount(streams, minlength=len(self.counts))
        rank = np.empty(count, np.int64)
        rank[order] = np.arange(count) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        step, lane = np.divmod(rank, self.counts[streams])
        return step * self.total + self.first[streams] + lane, int(step.max()) + 1

    def table(self, values: NDArray[Any], places: Integers | slice, steps: int, idle: int) -> Integers:
        """``values`` at their ``places`` in a ``[steps, lanes]`` table that is otherwise ``idle``."""
        table = np.full(steps * self.total, idle, np.int64)
        table[places] = values
        return table.reshape(steps, self.total)


class Round(NamedTuple):
    """Symbols as intervals of ``[0, TOTAL)``. Every field is ``[n]``."""

    starts: Integers
    frequencies: Integers
    streams: NDArray[Any] | None  # None when there is one stream


def encode(rounds: Sequence[Round], raw: Sequence[Bits]) -> list[bytes]:
    """One payload for each stream: its symbols in ``rounds``, and its ``raw`` bits."""
    symbols = sum(tally(streams, len(starts), len(raw)) for starts, _, streams in rounds)
    lanes = Lanes(np.minimum(np.zeros(len(raw), np.int64) + symbols // _SYMBOLS_PER_LANE + 1, _MOST_LANES))
    carried = [
        np.pad(bits[:n], (0, max(0, n - len(bits))))
        for bits, n in zip(raw, lanes.counts * _FLOOR_BITS, strict=True)
    ]
    state = _FLOOR + from_bits(np.concatenate(carried), np.full(lanes.total, _FLOOR_BITS))

    words, owners = [], []
    for starts, frequencies, streams in reversed(rounds):  # rANS is a stack: last in, first out
        places, steps = lanes.deal(streams, len(starts))
        tables = lanes.table(starts, places, steps, 0), lanes.table(frequencies, places, steps, TOTAL)
        for start, frequency in zip(tables[0][::-1], tables[1][::-1], strict=True):
            (full,) = (state >> _FLOOR_BITS + _WORD_BITS - PRECISION >= frequency).nonzero()
            words.append(state[full])
            owners.append(full)
            state[full] >>= _WORD_BITS
            state += state // frequency * (TOTAL - frequency) + start
    word, owner = np.concatenate(words[::-1]).astype(">u2"), lanes.stream[np.concatenate(owners[::-1])]
    return [
        _payload(word[owner == stream], state[lanes.stream == stream], bits[len(carried[stream]) :])
        for stream, bits in enumerate(raw)
    ]


def by_stream(streams: NDArray[Any]) -> Integers:
    """The order that sorts symbols by stream. NumPy sorts 16-bit keys in linear time."""
    return np.argsort(streams.astype(np.min_scalar_type(streams.max(initial=0))), kind="stable")


def tally(streams: NDArray[Any] | None, count: int, stream_count: int) -> Integers:
    """How many of a round's ``count`` symbols each stream has."""
    return np.array([count]) if streams is None else np.bincount(streams, minlength=stream_count)


def _payload(words: NDArray[Any], states: Integers, raw: Bits) -> bytes:
    extra = np.searchsorted(_FLOOR << np.arange(1, _WORD_BITS), states, side="right")
    bits = [to_bits(extra, np.full(len(extra), 4)), to_bits(states, extra + _FLOOR_BITS), raw]
    return varints(len(states), len(words)) + words.tobytes() + np.packbits(np.concatenate(bits)).tobytes()


class Decoder:
    """Reads the rounds of ``B`` payloads in the order in which they were given to ``encode``."""

    def __init__(self, payloads: Sequence[bytes]) -> None:
        words, states, self._raw = zip(*map(_parse, payloads), strict=True)
        self.lanes = Lanes(np.array([len(state) for state in states]))
        self._state, self._words = np.concatenate(states), np.concatenate(words).astype(np.int64)
        self._end = np.cumsum([len(some) for some in words])
        self._next = np.concatenate([[0], self._end[:-1]])
        self._room = np.where(self.lanes.counts < _MOST_LANES, self.lanes.counts * _SYMBOLS_PER_LANE, 1 << 40)

    def require(self, symbols: Integers | int) -> None:
        """Refuse streams whose lanes say that they hold fewer than this many more symbols."""
        if (symbols >= self._room).any():
            raise FormatError("the payload is too short for the image size that the file states")

    def read(
        self,
        rows: Integers,
        streams: NDArray[Any] | None,
        starts: Integers,
        frequencies: Integers,
        find: Callable[[Integers], NDArray[Any]],
    ) -> Integers:
        """Decode a round, each symbol with the alphabet in its row of a table, and return their entries.

        The table is flat. Row ``r`` spans ``r * TOTAL`` to ``(r + 1) * TOTAL`` in ``starts``; ``find`` gives
        the entry that holds a point. Row 0 has a single entry, on which idle lanes spend nothing.
        """
        symbols = tally(streams, len(rows), len(self._next))
        self.require(symbols)
        self._room -= symbols
        places, steps = self.lanes.deal(streams, len(rows))
        table, state = self.lanes.table(rows << PRECISION, places, steps, 0), self._state
        # As operands, arrays are quicker than Python's integers.
        mask, precision, floor, word = map(np.array, (TOTAL - 1, PRECISION, _FLOOR, _WORD_BITS))
        for row in table:
            point = state & mask
            point += row
            row[:] = find(point)
            state >>= precision
            state *= frequencies[row]
            point -= starts[row]
            state += point
            (low,) = (state < floor).nonzero()
            state[low] = state[low] << word | self._take_words(low)
        return table.ravel()[places]

    def raw_bits(self, counts: Integers) -> Bits:
        """After the last round: check that nothing is left, and return each stream's raw bits in turn."""
        if (self._next != self._end).any() or (self._state >> _FLOOR_BITS != 1).any():
            raise FormatError("the payload is damaged: its symbols do not end where it does")
        carried = np.split(
            to_bits(self._state, np.full(self.lanes.total, _FLOOR_BITS)), self.lanes.first[1:] * _FLOOR_BITS
        )
        streams = []
        for head, tail, count in zip(carried, self._raw, counts, strict=True):
            bits = np.concatenate([head, tail])
            if not count <= len(bits) < max(count, len(head)) + 8 or bits[count:].any():
                raise FormatError("the payload is damaged: its raw bits do not match its symbols")
            streams.append(bits[:count])
        return np.concatenate(streams)

    def _take_words(self, lanes: Integers) -> Integers:
        if len(self._raw) == 1:
            at = self._next.item()
            self._next[0] = end = at + len(lanes)
            if end <= len(self._words):
                return self._words[at:end]
        else:
            streams = self.lanes.stream[lanes]
            counts = np.bincount(streams, minlength=len(self._next))
            self._next += counts
            if (self._next <= self._end).all():
                return self._words[(self._next - np.cumsum(counts))[streams] + np.arange(len(lanes))]
        raise FormatError("the payload is damaged: it ends before its symbols do")


def _parse(payload: bytes) -> tuple[NDArray[Any], Integers, Bits]:
    reader = Reader(payload)
    lanes = reader.varint()
    words = np.frombuffer(reader.take(2 * reader.varint()), ">u2")
    bits = np.unpackbits(np.frombuffer(reader.rest(), np.uint8))
    if not 1 <= lanes <= min(_MOST_LANES, len(bits) // 4):
        raise FormatError(f"the payload is damaged: it cannot have {lanes} lanes")
    widths = from_bits(bits[: 4 * lanes], np.full(lanes, 4)) + _FLOOR_BITS
    end = 4 * lanes + widths.sum()
    if end > len(bits):
        raise FormatError("the payload is damaged: it ends inside its coder's states")
    return words, from_bits(bits[4 * lanes : end], widths) + (1 << widths), bits[end:]
