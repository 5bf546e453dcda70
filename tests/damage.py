"""Files altered so that the checksum still matches, and the damage reaches the parser."""

import random
import zlib


def sealed(content):
    return bytes(content) + zlib.crc32(content).to_bytes(4, "little")


def mutants(data, count, seed=0):
    """``count`` files with bytes replaced, flipped, added or dropped; half of the edits hit the header."""
    rng = random.Random(seed)
    for _ in range(count):
        content = bytearray(data[:-4])
        for _ in range(rng.choice([1, 1, 2, 4])):
            at = rng.randrange(5, rng.choice([min(40, len(content)), len(content)]))
            edits = [
                bytes([rng.randrange(256)]),
                bytes([rng.choice([0, 1, 0x7F, 0x80, 0xFF])]),
                bytes([content[at] ^ 1 << rng.randrange(8)]),
                rng.randbytes(rng.randrange(5)),
            ]
            content[at : at + 1] = rng.choice(edits)
        yield sealed(content)
