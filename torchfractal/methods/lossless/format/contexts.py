"""Contexts. Each is a hash of its name and of up to four facts."""

from torchfractal.kernels.jit import inlined

NUMBER_LENGTH, NUMBER_BIT, COVERED, MODE = range(1, 5)
COPY_ABOVE, COPY_MATCH, FLAT, COMPLETION, COMPLETION_SLOT = range(5, 10)
VOTES, SHAPE, WIDE_SHAPE, MATCHES, COUNTS, SLOPE, COLOUR, RANK = range(10, 18)
LINEAR, CORNER, TRENDS, EDGE, REFUSED, VALUE, SHADES, FOLLOWER = range(18, 26)
NEARBY, FOLLOWS, STRAIGHT, BENDS = range(26, 30)  # of runs

# Odd, with no pattern, and small enough that no sum of products overflows an int64.
BY_NAME, BY_FIRST, BY_SECOND, BY_THIRD, BY_FOURTH = 0x2F0B4C47, 0x3779B1A5, 0x1B873593, 0x2C1B3C6D, 0x297A2D39
BY_FIFTH, BY_SIXTH = 0x3C6EF373, 0x165667B1

_HASH_BITS = 32
_HASH_MASK = (1 << _HASH_BITS) - 1
_CHECK_MASK = (1 << 15) - 1


@inlined
def context(name: int, first: int, second: int, third: int, fourth: int) -> int:
    hashed = name * BY_NAME + first * BY_FIRST + second * BY_SECOND + third * BY_THIRD + fourth * BY_FOURTH
    return hashed & _HASH_MASK


@inlined
def fold(hashed: int, fact: int) -> int:
    """A hash with one more fact in it."""
    return (hashed + fact + 1) * BY_NAME & _HASH_MASK


@inlined
def locate(hashed: int, size: int) -> tuple[int, int]:
    """An index into a table, and a check that tells the hashes there apart. An unused entry's check is 0."""
    return hashed * size >> _HASH_BITS, ~(hashed & _CHECK_MASK)
