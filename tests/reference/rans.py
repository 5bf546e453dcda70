"""``format-tree.md``, "rANS payload"."""

from bisect import bisect_right
from collections import deque

from tests.reference.fields import Bits


class Rans:
    def __init__(self, fields):
        self.lanes, count = fields.varint(), fields.varint()
        assert 1 <= self.lanes <= 1024
        self.words = deque(fields.integer(2, "big") for _ in range(count))
        bits = Bits.of(fields.rest())
        widths = [bits.number(4) for _ in range(self.lanes)]
        self.states = [2 ** (24 + w) + bits.number(24 + w) for w in widths]
        self.tail = bits.rest()

    def token(self, lane, starts):
        """``starts`` has each token's start, and then 16384."""
        quotient, p = divmod(self.states[lane], 16384)
        token = bisect_right(starts, p) - 1
        x = (starts[token + 1] - starts[token]) * quotient + p - starts[token]
        if x < 2**24:
            assert self.words
            x = 65536 * x + self.words.popleft()
        self.states[lane] = x
        return token

    def raw_bits(self):
        """They are known only after the last round."""
        assert not self.words and max(self.states) < 2**25
        return Bits("".join(f"{x % 2**24:024b}" for x in self.states) + self.tail)
