"""The coder, through a small syntax of two elements, and against the format's rules in plain Python."""

import numpy as np
import pytest

from torchfractal import FormatError
from torchfractal.bitstream.entropy import Parser, Recorder, Writer, initial_state
from torchfractal.bitstream.fields import Reader
from torchfractal.bitstream.model import Prior
from torchfractal.bitstream.symbols import (
    EXTRA_BITS,
    FIRST_MAGNITUDE,
    begin_round,
    code_signed,
    code_token,
    context,
)
from torchfractal.kernels.jit import kernel

SIGNED, CHOICE, CHOICES, ROUND = 0, 1, 70, 6000
COUNTS = [np.full((2, 24), 256), np.arange(2 * CHOICES).reshape(2, -1) * 7]
STATE = initial_state([Prior((np.array([0, 16], np.int16),), counts) for counts in COUNTS])


@kernel
def syntax(coder, tape, choices, signed):
    begin_round(coder, SIGNED)
    for at in range(len(signed.values)):
        code_signed(coder, tape, SIGNED, context(coder, SIGNED, (at % 2,)), signed, at)
    for at in range(len(choices)):
        if at % ROUND == 0:
            begin_round(coder, CHOICE)
        choices[at] = code_token(coder, tape, CHOICE, context(coder, CHOICE, (at % 2,)), choices[at])


def run(coder, signed, choices):
    coder.run(syntax, len(signed) + len(choices), signed, choices)
    return coder.finish()


def round_trip(signed, choices):
    signed, choices = np.array(signed, np.int32), np.array(choices, np.int64)
    payload = run(Writer(STATE, counted=True), signed, choices)
    found = np.zeros_like(signed), np.zeros_like(choices)
    run(Parser(STATE, payload, counted=True), *found)
    assert np.array_equal(found[0], signed) and np.array_equal(found[1], choices)
    return payload


def drawn(count):
    return np.random.default_rng(count).binomial(CHOICES - 1, 0.6, count)


@pytest.mark.parametrize("count", [1, 383, 384, 5000, 530_000])
@pytest.mark.parametrize("raw_bits", [0, 24, 25, 999])
def test_round_trip(count, raw_bits):
    round_trip(np.random.default_rng(0).choice([-3, -1, 1, 9], raw_bits), drawn(count))


def test_both_ends_of_every_token():
    ends = np.concatenate([FIRST_MAGNITUDE, FIRST_MAGNITUDE + (1 << EXTRA_BITS) - 1])
    assert ends.max() > 255 * 4 * 64 * 2**10  # a whole block at full contrast, at a 16-bit image's step
    round_trip([*ends, *-ends], [])
    recorded = run(Recorder(STATE), ends.astype(np.int32), np.array([5]))[:, :3].tolist()
    assert recorded == [*([SIGNED, at % 24, at % 2] for at in range(48)), [CHOICE, 5, 0]]


def test_size_is_near_the_entropy():
    chances = COUNTS[CHOICE] / COUNTS[CHOICE].sum(1, keepdims=True)
    rng, contexts = np.random.default_rng(0), np.arange(50_000) % 2
    choices = np.stack([rng.choice(CHOICES, 25_000, p=row) for row in chances], 1).ravel()
    ideal = -np.log2(chances[contexts, choices]).sum()
    assert ideal < 8 * len(round_trip([], choices)) < 1.02 * ideal


def test_counts_adapt_to_each_context_and_every_token_stays_codable():
    alternating = [*np.arange(200_000) % 2 * 4, *range(CHOICES)]
    assert 8 * len(round_trip([], alternating)) < 0.1 * 200_000 * np.log2(CHOICES)


def test_a_payload_reads_as_the_format_says():
    choices = drawn(4 * ROUND).tolist()
    reader = Reader(round_trip([], choices))
    lanes = reader.varint()
    words = iter(np.frombuffer(reader.take(2 * reader.varint()), ">u2").tolist())
    bits = iter("".join(f"{byte:08b}" for byte in reader.rest()))
    widths = [24 + int("".join(next(bits) for _ in range(4)), 2) for _ in range(lanes)]
    states = [int("1" + "".join(next(bits) for _ in range(width)), 2) for width in widths]
    counts, due, found = COUNTS[CHOICE].copy(), 0, []
    for at in range(len(choices)):
        if at % ROUND == 0 and at >= due:
            sums, due = np.pad(counts.cumsum(1), ((0, 0), (1, 0))), 2 * at + 32
            starts = np.arange(CHOICES + 1) + sums * (16384 - CHOICES) // sums[:, -1:]
        lane, row = at % ROUND % lanes, starts[at % 2]
        token = int(row.searchsorted(states[lane] % 16384, "right")) - 1
        state = (
            int(row[token + 1] - row[token]) * (states[lane] >> 14) + states[lane] % 16384 - int(row[token])
        )
        states[lane] = state if state >= 1 << 24 else state << 16 | next(words)
        counts[at % 2, token] += 256
        found.append(token)
    assert found == choices and states == [1 << 24] * lanes


def test_cut_and_lengthened_payloads_are_refused():
    payload = round_trip([1] * 60, drawn(200))
    for damaged in [*(payload[:length] for length in range(len(payload))), payload + b"\0"]:
        with pytest.raises(FormatError):
            run(Parser(STATE, damaged, counted=True), np.zeros(60, np.int32), np.zeros(200, np.int64))
