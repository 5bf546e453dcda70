"""The compiled tANS coder, against one that keeps its states in lists and its bits in a string."""

import numpy as np
import pytest

from torchfractal.bitstream import tans
from torchfractal.bitstream.tans import ESCAPE, HIGHEST, LOWEST, STATE_BITS, STATES, TURNS
from torchfractal.kernels.jit import kernel

LARGEST = (1 << 28) - 1  # that is written


def random_tables(seed):
    """From one with only the escape to one with every symbol."""
    rng, counts = np.random.default_rng(seed), np.zeros((6, ESCAPE + 1), np.uint16)
    for row, size in zip(counts, (0, 1, 2, 9, 60, ESCAPE), strict=True):
        symbols = [*rng.choice(ESCAPE, size, replace=False), ESCAPE]
        row[symbols] = 1 + rng.multinomial(STATES - size - 1, rng.dirichlet([0.3] * (size + 1)))
    return tans.Tables(counts, rng.integers(24, size=len(counts)).astype(np.uint8))


def only_escapes(order):
    return tans.Tables(np.array([[0] * ESCAPE + [STATES]], np.uint16), np.array([order], np.uint8))


def random_run(tables, length, rng):
    """Values as likely as their tables say. An escape is of any size."""
    numbers = rng.integers(len(tables.counts), size=length)
    symbols = np.array([rng.choice(ESCAPE + 1, p=tables.counts[n] / STATES) for n in numbers], np.int64)
    escapes = (2 ** rng.uniform(0, 27, length)).astype(np.int64) * rng.integers(-1, 2, length)
    return numbers, np.where(symbols == ESCAPE, escapes, symbols + LOWEST)


def field(value, width):
    return "".join(str(value >> bit & 1) for bit in range(width))


def as_bytes(bits):
    return bytes(int(bits[start : start + 8][::-1], 2) for start in range(0, len(bits), 8))


def obvious_write(tables, runs):
    """Going backwards, each symbol looks for the entry from which a reader would reach the present state."""
    spreads = [
        sorted(
            (STATES // 2 * (2 * j + 1) // m, symbol, m + j) for symbol, m in enumerate(row) for j in range(m)
        )
        for row in tables.counts.tolist()
    ]
    states, bits = [0] * TURNS, ""
    for numbers, values in reversed(runs):
        escapes, symbols = "", ""
        for place, (table, value) in reversed(list(enumerate(zip(numbers, map(int, values), strict=True)))):
            is_direct = LOWEST <= value <= HIGHEST and tables.counts[table, value - LOWEST]
            if not is_direct:
                order = int(tables.orders[table])
                code = (2 * value - 1 if value > 0 else -2 * value) + 2**order
                width = code.bit_length() - 1
                escapes = "0" * (width - order) + "1" + field(code, width) + escapes
            after = states[place % TURNS] + STATES
            for state, (_, symbol, y) in enumerate(spreads[table]):
                width = STATE_BITS + 1 - y.bit_length()
                if symbol == (value - LOWEST if is_direct else ESCAPE) and after >> width == y:
                    states[place % TURNS], symbols = state, field(after, width) + symbols
        bits = symbols + escapes + bits
    return as_bytes("".join(field(state, STATE_BITS) for state in states) + bits)


@kernel
def _read_runs(data, length, entries, cursor, runs, counts):
    tans.open_stream(data, 0, length, cursor)
    for number in range(len(counts)):
        if not tans.read_run(data, entries, cursor, runs, number * runs.shape[1], counts[number]):
            return False
    return tans.is_at_end(data, cursor)


def read(tables, data, runs):
    """The values of each run, or None if the stream is refused."""
    counts = np.array([len(numbers) for numbers, _ in runs], np.int64)
    rows = np.zeros((len(runs), counts.max() + tans.SLACK), np.int32)
    for row, (numbers, _) in zip(rows, runs, strict=True):
        row[: len(numbers)] = np.multiply(numbers, STATES)
    padded, cursor = np.frombuffer(data + tans.PADDING, np.uint8), np.empty(tans.CURSOR, np.int64)
    if not _read_runs(padded, len(data), tables.entries(), cursor, rows, counts):
        return None
    return [row[:count].tolist() for row, count in zip(rows, counts, strict=True)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("lengths", [[0], [0, 0], [1], [3, 0, 4, 5], [7, 8, 9, 0], [0, 16, 17, 300]], ids=str)
def test_runs_are_written_as_is_obvious_and_read_back(lengths, seed):
    tables, rng = random_tables(seed), np.random.default_rng(seed)
    runs = [random_run(tables, length, rng) for length in lengths]
    data = tans.write(tables.transitions(), runs)
    assert data == obvious_write(tables, runs)
    assert read(tables, data, runs) == [values.tolist() for _, values in runs]


def test_every_table_holds_every_value():
    tables, values = random_tables(0), np.arange(LOWEST - 40, HIGHEST + 40)
    runs = [(np.full_like(values, number), values) for number in range(len(tables.counts))]
    assert read(tables, tans.write(tables.transitions(), runs), runs) == [values.tolist()] * len(runs)


@pytest.mark.parametrize("order", [0, 1, 7, 23])
def test_escapes_of_every_size(order):
    sizes = np.add.outer(1 << np.arange(29), [-1, 0, 1]).ravel().clip(max=LARGEST)
    tables, values = only_escapes(order), np.concatenate([sizes, -sizes])
    data = tans.write(tables.transitions(), runs := [(0 * values, values)])
    assert data == obvious_write(tables, runs)
    assert read(tables, data, runs) == [values.tolist()]


@pytest.mark.parametrize("value", [LARGEST + 1, -LARGEST - 1])
def test_a_value_that_is_too_large_is_not_written(value):
    with pytest.raises(ValueError, match="too large for the file format"):
        tans.write(only_escapes(0).transitions(), [(np.array([0]), np.array([value]))])


@pytest.mark.parametrize("order", [0, 5, 23])
def test_the_widest_escapes_are_read_and_wider_ones_are_refused(order):
    tables, most = only_escapes(order), (1 << 30) - 1 - (1 << order) // 2
    runs = [([0, 0], [most, -most])]
    assert read(tables, obvious_write(tables, runs), runs) == [[most, -most]]
    for value in (1 << 31, -1 << 31, 1 << 55, 1 << 64, 1 << 200):
        assert read(tables, obvious_write(tables, runs := [([0], [value])]), runs) is None


def test_a_stream_that_does_not_end_with_its_runs_is_refused():
    tables = random_tables(0)
    data = tans.write(tables.transitions(), runs := [random_run(tables, 50, np.random.default_rng(0))])
    assert all(read(tables, data[:length], runs) is None for length in range(5, len(data)))
    assert read(tables, data + bytes(1), runs) is None


def test_a_stream_must_end_with_zeros_in_its_states_and_its_spare_bits():
    assert read(only_escapes(0), bytes(5), [([], [])]) == [[]]
    for bit in range(40):
        assert read(only_escapes(0), (1 << bit).to_bytes(5, "little"), [([], [])]) is None


def test_the_estimate_of_bits_is_near_the_size():
    tables = random_tables(1)
    run = random_run(tables, 4000, np.random.default_rng(0))
    assert tables.bits(*run).sum() == pytest.approx(
        8 * len(tans.write(tables.transitions(), [run])), rel=0.01
    )
