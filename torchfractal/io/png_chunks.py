"""Walking, building and inserting the chunks of a PNG file. Imports no torch."""

import re
import zlib
from collections.abc import Iterator
from typing import IO

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER_END = len(SIGNATURE) + 25  # IHDR comes first, and has one size

# A header that states 16 bits, and RGB, grey and alpha, or RGBA.
DEEP_COLOUR = re.compile(rb"\0\0\0\x0dIHDR.{8}\x10[\x02\x04\x06]", re.DOTALL)


def walk(file: IO[bytes]) -> Iterator[tuple[bytes, int]]:
    """Yield the type and length of each PNG chunk, with the file positioned at the chunk's data.

    A file of any other format yields nothing.
    """
    file.seek(0)
    if file.read(len(SIGNATURE)) != SIGNATURE:
        return
    while len(head := file.read(8)) == 8 and head[4:] != b"IEND":
        start, length = file.tell(), int.from_bytes(head[:4], "big")
        yield head[4:], length
        file.seek(start + length + 4)


def chunk(kind: bytes, data: bytes) -> bytes:
    """Build a PNG chunk from its type and data, adding the length and the checksum."""
    return len(data).to_bytes(4, "big") + kind + data + zlib.crc32(kind + data).to_bytes(4, "big")


def inserted(png: bytes, chunks: bytes) -> bytes:
    """Return a PNG file with ``chunks`` inserted after its header."""
    return png[:_HEADER_END] + chunks + png[_HEADER_END:]
