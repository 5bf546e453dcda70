"""Interleaved rANS (Duda 2013): symbols as intervals of ``[0, TOTAL)``, to words and back.

Symbols come in *rounds*, and those of a round are dealt out in turn to the stream's coders, its *lanes*.
Lanes would cost five bytes each, but their first states carry the stream's raw bits and their last states are
stored at their own length, which leaves about half a byte.
"""

import numpy as np

from torchfractal.kernels.jit import Array, Record, as_index, as_int, helper, inlined, kernel

PRECISION = 14
TOTAL = 1 << PRECISION  # what the frequencies of an alphabet add up to

MOST_LANES, _MOST_ROUNDS = 1024, 256
FLOOR_BITS, _WORD_BITS = 24, 16  # a state stays in [2 ** 24, 2 ** 40), by trading words with its stream
_FLOOR = 1 << FLOOR_BITS
WIDTH_BITS = 4  # say how many bits a stored state has beyond FLOOR_BITS
MOST_STATE_BITS = WIDTH_BITS + FLOOR_BITS + _WORD_BITS

# The *tape* beside this record holds a reader's words, and one more; or a writer's intervals.
RANS_FIELDS = [
    ("lanes", np.uint32),
    ("lane", np.uint32),  # whose turn it is
    ("at", np.uint64),  # on the tape
    ("bit", np.uint64),  # among the raw bits
    ("rounds", np.uint32),
    ("round_starts", np.int64, _MOST_ROUNDS),  # on a writer's tape
    ("states", np.int64, MOST_LANES),
]


@inlined
def start_round(coder: Record) -> None:
    coder.lane = 0
    coder.round_starts[coder.rounds] = coder.at
    coder.rounds += 1


@inlined
def point(state: int) -> int:
    """A number within the interval of a lane's next symbol."""
    return state & TOTAL - 1


@inlined
def advance(state: int, tape: Array, at: int, start: int, frequency: int) -> tuple[int, int]:
    """A lane's state and the place on the tape, after a symbol with this interval.

    Beyond its words, a reader gets zeros.
    """
    state = frequency * (state >> PRECISION) + point(state) - start
    # No processor predicts this branch. Shifting avoids it, where LLVM would turn a mask back into a branch.
    starved, word = as_int(state < _FLOOR), tape[min(at, as_index(len(tape) - 1))]
    return (state << _WORD_BITS | word) >> (1 - starved) * _WORD_BITS, at + as_index(starved)


@inlined
def consume(coder: Record, tape: Array, start: int, frequency: int) -> None:
    """Take the next symbol, which has this interval."""
    coder.states[coder.lane], coder.at = advance(coder.states[coder.lane], tape, coder.at, start, frequency)
    coder.lane = coder.lane + 1 if coder.lane + 1 < coder.lanes else 0


@inlined
def append(coder: Record, tape: Array, start: int, frequency: int) -> None:
    """Note a symbol's interval. rANS is a stack, so ``encode`` can only start once it has the last."""
    tape[coder.at] = frequency * TOTAL + start
    coder.at += 1


@helper
def put_bits(coder: Record, bits: Array, value: int, width: int) -> None:
    """Write the low ``width`` bits of a value, high bit first. ``bits`` has an element for each."""
    for shift in range(width - 1, -1, -1):
        bits[coder.bit] = value >> shift & 1
        coder.bit += 1


@inlined
def take_bits(coder: Record, bits: Array, width: int) -> int:
    """Undo ``put_bits``, for a width of at least 1. What runs past the end is zero."""
    value, first = 0, coder.bit
    coder.bit += width
    if coder.bit <= as_index(len(bits)):
        value = as_int(bits[first])
        for bit in range(first + as_index(1), coder.bit):
            value = 2 * value + bits[bit]
    return value


@kernel
def encode(coder: Record, tape: Array, raw: Array, head: Array) -> int:
    """Turn the tape's intervals into words, which end where the intervals did, and return where they start.

    The lanes start from the first ``raw`` bits, and their last states are written to ``head``.
    """
    lanes = as_int(coder.lanes)
    coder.bit = 0
    for lane in range(lanes):
        coder.states[lane] = _FLOOR + take_bits(coder, raw, FLOOR_BITS)

    first_word = stop = as_int(coder.at)
    for number in range(coder.rounds - 1, -1, -1):
        lane = (stop - coder.round_starts[number]) % lanes
        for at in range(stop - 1, coder.round_starts[number] - 1, -1):
            lane = (lane if lane else lanes) - 1
            frequency, start, state = tape[at] >> PRECISION, tape[at] & TOTAL - 1, coder.states[lane]
            if state >> FLOOR_BITS + _WORD_BITS - PRECISION >= frequency:
                first_word -= 1
                tape[first_word] = state & (1 << _WORD_BITS) - 1
                state >>= _WORD_BITS
            quotient = as_int(as_index(state) // as_index(frequency))
            coder.states[lane] = state + quotient * (TOTAL - frequency) + start
        stop = coder.round_starts[number]

    coder.bit = 0
    for lane in range(lanes):
        put_bits(coder, head, _extra_bits(coder.states[lane]), WIDTH_BITS)
    for lane in range(lanes):
        put_bits(coder, head, coder.states[lane], FLOOR_BITS + _extra_bits(coder.states[lane]))
    return first_word


@helper
def _extra_bits(state: int) -> int:
    """How many bits a state has beyond ``FLOOR_BITS``, not counting its leading 1."""
    extra = 0
    while state >> FLOOR_BITS + extra > 1:
        extra += 1
    return extra


@kernel
def open_lanes(coder: Record, bits: Array) -> None:
    """Read the states that ``encode`` wrote."""
    for lane in range(coder.lanes):
        coder.states[lane] = FLOOR_BITS + take_bits(coder, bits, WIDTH_BITS)
    for lane in range(coder.lanes):
        width = coder.states[lane]
        coder.states[lane] = (1 << width) + take_bits(coder, bits, width)


@kernel
def close_lanes(coder: Record, bits: Array) -> bool:
    """Put the raw bits that the lanes carried in front of the others, over the states, and go back to them.

    Returns whether every lane is in a state that ``encode`` can have started from.
    """
    sound, first = True, coder.bit - coder.lanes * FLOOR_BITS
    coder.bit = first
    for lane in range(coder.lanes):
        sound &= coder.states[lane] >> FLOOR_BITS == 1
        put_bits(coder, bits, coder.states[lane], FLOOR_BITS)
    coder.bit = first
    return sound
