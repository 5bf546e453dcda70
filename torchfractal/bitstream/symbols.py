"""Coding one symbol, in compiled code. A syntax calls these whether it writes or reads.

Each takes the value to write, which a reader ignores, and returns the token that was written or read.
"""

from typing import NamedTuple

import numpy as np

from torchfractal.bitstream.model import (
    COUNT_UNIT,
    MODEL_FIELDS,
    MOST_FEATURES,
    adapt,
    context_row,
    observe,
    token_at,
)
from torchfractal.bitstream.rans import (
    RANS_FIELDS,
    advance,
    append,
    consume,
    point,
    put_bits,
    start_round,
    take_bits,
)
from torchfractal.kernels.integer_simd import at as item
from torchfractal.kernels.jit import Array, Record, as_index, as_int, helper, inlined, kernel
from torchfractal.kernels.simd import count_at_most

READING, WRITING, RECORDING = range(3)  # recording keeps each token and its features, to fit priors to
RECORD_LENGTH = 2 + MOST_FEATURES  # on a recorder's tape: the element, the token and the features

CODER = np.dtype(
    [
        ("mode", np.uint32),
        ("waiting", np.uint64),
        ("features", np.uint32, MOST_FEATURES),
        *RANS_FIELDS,
        *MODEL_FIELDS,
    ],
    align=True,
)

# A signed value is a token for its magnitude, then raw bits: its place among the magnitudes that share the
# token, and its sign. Small magnitudes have a token each; after those, each token stands for twice as many.
_DIRECT_TOKENS = 10
EXTRA_BITS = np.array([0] * _DIRECT_TOKENS + [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 18, 26])
FIRST_MAGNITUDE = np.cumsum(1 << EXTRA_BITS) - (1 << EXTRA_BITS)
SIGNED_TOKENS = len(EXTRA_BITS)

WAITING = np.dtype([("at", np.uint64), ("token", np.uint8)], align=True)


class Element(NamedTuple):
    """One kind of symbol. A syntax lists its elements, and compiled code names them by their places."""

    name: str
    features: tuple[int, ...]  # how many values each feature takes
    choices: int | None = None  # values are 0 to choices − 1; None for signed values

    @property
    def token_count(self) -> int:
        return SIGNED_TOKENS if self.choices is None else self.choices


class Signed(NamedTuple):
    """Signed values. Their raw bits come after all tokens, so features must be built from tokens."""

    values: Array  # [n] int32
    waiting: Array  # of WAITING: those that are not zero, in the order of their tokens


@helper
def begin_round(coder: Record, element: int) -> None:
    """Start a run of symbols of one element, during which its probabilities do not change."""
    adapt(coder, element)
    start_round(coder)


@inlined
def context(coder: Record, element: int, features: tuple[int, ...]) -> int:
    """The context that a symbol's features select."""
    if coder.mode == RECORDING:
        for feature in range(len(features)):
            coder.features[feature] = features[feature]
    return context_row(coder, element, features)


@inlined
def code_token(coder: Record, tape: Array, element: int, row: int, token: int) -> int:
    """Code an unsigned value, which is its own token, in the context ``row``."""
    if coder.mode == READING:
        token = token_at(coder, element, row, point(coder.states[coder.lane]))
    entry = as_index(row + token)
    start = as_int(coder.starts[entry])
    frequency = coder.starts[entry + as_index(1)] - start
    if coder.mode == READING:
        consume(coder, tape, start, frequency)
    elif coder.mode == WRITING:
        append(coder, tape, start, frequency)
    else:
        _record(coder, tape, element, token)
    observe(coder, element, entry)
    return token


@helper
def _record(coder: Record, tape: Array, element: int, token: int) -> None:
    tape[coder.at], tape[coder.at + 1] = element, token
    for feature in range(MOST_FEATURES):
        tape[coder.at + 2 + feature] = coder.features[feature]
    coder.at += RECORD_LENGTH


@inlined
def code_signed(coder: Record, tape: Array, element: int, row: int, signed: Signed, at: int) -> int:
    """Code the token of ``signed.values[at]``. A reader gets the value itself from ``code_raw_bits``."""
    token = code_token(
        coder, tape, element, row, 0 if coder.mode == READING else token_of(signed.values[as_index(at)])
    )
    waiting = signed.waiting[coder.waiting]
    waiting.at, waiting.token = at, token
    coder.waiting += token != 0
    return token


class Cursor(NamedTuple):
    """What changes with each symbol for a reader of two lanes, as values that a loop can keep in registers.

    That makes a long round a third quicker to read. ``open_cursor`` starts it, and ``close_cursor`` ends it.
    """

    state: int  # of the lane whose turn it is
    other_state: int
    at: int
    waiting: int
    seen: int  # in this round


@inlined
def takes_cursor(coder: Record) -> bool:
    return coder.mode == READING and coder.lanes == 2


@inlined
def open_cursor(coder: Record) -> Cursor:
    return Cursor(coder.states[0], coder.states[1], coder.at, coder.waiting, as_int(0))


@inlined
def read_signed(
    coder: Record,
    tape: Array,
    element: int,
    features: tuple[int, ...],
    signed: Signed,
    at: int,
    cursor: Cursor,
) -> tuple[int, Cursor]:
    """``context`` and ``code_signed``, at a cursor."""
    row = context_row(coder, element, features)
    token = count_at_most(coder.starts, row, point(cursor.state)) - 1  # One comparison covers all tokens.
    start, end = item(coder.starts, row + token), item(coder.starts, row + token + 1)
    state, place = advance(cursor.state, tape, cursor.at, start, end - start)
    coder.counts[as_index(row + token)] += COUNT_UNIT
    waiting = signed.waiting[cursor.waiting]
    waiting.at, waiting.token = at, token
    return token, Cursor(
        cursor.other_state, state, place, cursor.waiting + as_index(token != 0), cursor.seen + 1
    )


@inlined
def close_cursor(coder: Record, element: int, cursor: Cursor) -> None:
    turn = cursor.seen % 2
    coder.states[turn], coder.states[1 - turn] = cursor.state, cursor.other_state
    coder.at, coder.waiting = cursor.at, cursor.waiting
    coder.seen[element] += cursor.seen


@inlined
def token_of(value: int) -> int:
    """The token of a signed value."""
    token = min(abs(value), _DIRECT_TOKENS)
    while token >= _DIRECT_TOKENS and token + 1 < SIGNED_TOKENS and abs(value) >= FIRST_MAGNITUDE[token + 1]:
        token += 1
    return token


@kernel
def code_raw_bits(coder: Record, bits: Array, values: Array, waiting: Array) -> None:
    """Complete the signed values that are waiting."""
    if coder.mode != READING:
        for symbol in waiting:
            value, first = values[symbol.at], FIRST_MAGNITUDE[symbol.token]
            put_bits(coder, bits, 2 * (abs(value) - first) + (value < 0), EXTRA_BITS[symbol.token] + 1)
        return
    bit = coder.bit
    for symbol in waiting:
        if symbol.token < _DIRECT_TOKENS and bit < as_index(len(bits)):  # Nearly all have only a sign.
            values[symbol.at], bit = symbol.token * (1 - 2 * as_int(bits[bit])), bit + as_index(1)
        else:
            coder.bit = bit
            raw = take_bits(coder, bits, EXTRA_BITS[symbol.token] + 1)
            values[symbol.at], bit = (
                (FIRST_MAGNITUDE[symbol.token] + (raw >> 1)) * (1 - 2 * (raw & 1)),
                coder.bit,
            )
    coder.bit = bit
