"""Telling image files by their first bytes. Nothing here imports torch."""

import re

LENGTH = 16  # bytes that are enough for any test

# The version that follows the name is never a character of text, as in a table headed FRACTION.
_FRAC = re.compile(rb"FRAC[^\t\n\r -~]")

_IMAGE = re.compile(
    rb"""\xff\xd8\xff                                  # JPEG
    | \x89PNG\r\n
    | GIF8[79]a
    | RIFF....WEBP
    | BM....\0\0\0\0
    | II[*+]\0 | MM\0[*+]                             # TIFF and BigTIFF
    | ....ftypavi[fs]
    | \0\0\0\x0cjP\x20\x20 | \xff\x4f\xff\x51        # JPEG 2000
    """,
    re.DOTALL | re.VERBOSE,
)


def is_frac(data: bytes) -> bool:
    """Whether these bytes start as a ``.frac`` file does."""
    return _FRAC.match(data) is not None


def is_image(data: bytes) -> bool:
    """Whether these bytes start as a file of one of the common image formats does."""
    return _IMAGE.match(data) is not None


def is_point_cloud(data: bytes) -> bool:
    """Whether these bytes start as the Point Cloud Library's files do, which share Photo CD's extension."""
    return data.startswith((b"# .PCD", b"VERSION"))
