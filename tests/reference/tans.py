"""``format-static.md``, "Streams"."""

from functools import cache

from tests.reference import tables
from tests.reference.fields import Bits

LOWEST, ESCAPE = -96, 224


@cache
def entries(table):
    """What each state stands for: a symbol, and its ``y``."""
    counts = tables.load("v4/static.npz")["counts"][table].tolist()
    listed = [(256 * (2 * j + 1) // m, symbol, m + j) for symbol, m in enumerate(counts) for j in range(m)]
    assert len(listed) == 512
    return [entry[1:] for entry in sorted(listed, key=lambda entry: entry[0])]


class Stream:
    def __init__(self, data):
        self.bits = Bits("".join(f"{byte:08b}"[::-1] for byte in data))
        self.states = [self.number(9) for _ in range(4)]
        self.escapes = 0  # Counted, so that a test can tell that a file has some.

    def number(self, width):
        return sum(self.bits.number(1) << i for i in range(width))

    def run(self, of_tables):
        """A value for each table."""
        symbols = [self.symbol(i % 4, table) for i, table in enumerate(of_tables)]
        pairs = zip(symbols, of_tables, strict=True)
        return [self.escape(table) if symbol == ESCAPE else LOWEST + symbol for symbol, table in pairs]

    def symbol(self, lane, table):
        symbol, y = entries(table)[self.states[lane]]
        w = 9 - (y.bit_length() - 1)
        self.states[lane] = y * 2**w + self.number(w) - 512
        return symbol

    def escape(self, table):
        e, z = int(tables.load("v4/static.npz")["orders"][table]), 0
        while not self.number(1):
            z += 1
        assert z + e <= 30
        f = 2 ** (z + e) + self.number(z + e) - 2**e
        self.escapes += 1
        return (f + 1) // 2 if f % 2 else -f // 2

    def finish(self):
        assert self.states == [0, 0, 0, 0]
        self.bits.finish()
