"""Letting Pillow open a PNG file whose profile or text inflates beyond Pillow's limit of one megabyte.

That limit is a global of Pillow's, which a library must not change. So such chunks are inflated here, up to
what a ``.frac`` file can hold.
"""

import io
import re
import zlib
from contextlib import suppress
from typing import IO

from torchfractal.bitstream.container import MAX_PROFILE
from torchfractal.bitstream.records import MAX_METADATA
from torchfractal.io import png_chunks
from torchfractal.io.reading import start_of

# The fields in front of each chunk's zlib stream: a keyword, and for iTXt a language and a translation.
_FIELDS = {
    b"iCCP": re.compile(rb"([^\0]*\0)\0()"),
    b"zTXt": re.compile(rb"([^\0]*\0)\0()"),
    b"iTXt": re.compile(rb"([^\0]*\0)\x01\0([^\0]*\0[^\0]*\0)"),
}
_MOST_RATIO = 1032  # of deflate, so that a shorter chunk cannot be too large


def within_pillows_limit(file: IO[bytes]) -> tuple[IO[bytes], bytes | None]:
    """Return a PNG file with its large texts uncompressed and a large profile taken out, and that profile.

    A file without such chunks is returned as it is.
    """
    from PIL.PngImagePlugin import MAX_TEXT_CHUNK

    edits, profile, room = [], None, MAX_METADATA
    for kind, length in png_chunks.walk(file):
        if kind not in _FIELDS or length * _MOST_RATIO < MAX_TEXT_CHUNK:
            continue
        start, data = file.tell(), file.read(length)
        if not (fields := _FIELDS[kind].match(data)):
            continue
        with suppress(zlib.error):  # Pillow passes over a damaged chunk.
            contents = zlib.decompressobj().decompress(
                data[fields.end() :], 1 + (MAX_PROFILE if kind == b"iCCP" else room)
            )
            if len(contents) < MAX_TEXT_CHUNK:
                continue
            if kind == b"iCCP":
                profile, replacement = _within(contents, MAX_PROFILE, "colour profile"), b""
            else:
                room -= len(_within(contents, room, "XMP and text"))
                plain = b"tEXt", fields[1] + contents
                international = kind, fields[1] + b"\0\0" + fields[2] + contents
                replacement = png_chunks.chunk(*(plain if kind == b"zTXt" else international))
            edits.append((slice(start - 8, start + length + 4), replacement))
    if not edits:
        return file, None
    edited = bytearray(start_of(file, -1))
    for place, replacement in reversed(edits):
        edited[place] = replacement
    return io.BytesIO(edited), profile


def _within(contents: bytes, limit: int, what: str) -> bytes:
    if len(contents) > limit:
        raise ValueError(
            f"its {what} would inflate beyond the limit, which is {MAX_PROFILE >> 20} MiB for a profile and "
            f"{MAX_METADATA >> 20} MiB for XMP and text; remove that, for example with exiftool"
        )
    return contents
