"""A payload's two parts: exact pixels, and the tree that codes all others. Either may be missing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchfractal._support.errors import FormatError
from torchfractal.bitstream.fields import Reader, varints
from torchfractal.images.levels import Spans
from torchfractal.images.picture import Shape
from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.format import exact
from torchfractal.methods.adaptive.format.tree import Tree

# The first byte. In version 1 that is the top of the step's number, which never has the first of these bits.
SECOND_VERSION, HAS_TREE, HAS_EXACT, DEEP = 0x80, 0x01, 0x02, 0x04


class Exact(NamedTuple):
    """The part of one image that is coded without loss."""

    pixels: Array  # [C, H, W] whole numbers, of which ``spans`` make up 255 levels
    covered: Array  # [h, w] bool: the cells in which they count
    spans: Spans
    data: bytes  # both arrays, as ``exact.write`` codes them


class Symbols(NamedTuple):
    """``N`` coded images. There is no tree if all of them are wholly exact."""

    tree: Tree | None
    exact: Sequence[Exact | None]


def pack(flags: int, part: Exact | None, tree: bytes) -> bytes:
    """One image's payload, with the ``flags`` of its tree."""
    if part is None:
        return bytes([SECOND_VERSION | HAS_TREE | flags]) + tree
    first, spans = SECOND_VERSION | HAS_EXACT | DEEP * bool(part.spans), varints(*part.spans or ())
    if part.covered.all():
        return bytes([first]) + spans + part.data
    return bytes([first | HAS_TREE | flags]) + spans + varints(len(part.data)) + part.data + tree


def unpack(payload: bytes, shape: Shape) -> tuple[Exact | None, bytes]:
    """Undo ``pack``, but for the flags."""
    reader = Reader(payload)
    flags = reader.byte()
    if not flags & HAS_EXACT:
        return None, reader.rest()
    spans = tuple(reader.varint() for _ in range(shape[0])) if flags & DEEP else None
    if spans and not all(1 <= span <= 65535 for span in spans):
        raise FormatError(f"the file states impossible spans for its exact pixels, {spans}")
    data = reader.take(reader.varint()) if flags & HAS_TREE else reader.rest()
    pixels, covered = exact.read(data, shape, np.uint16 if spans else np.uint8)
    if covered.all() == bool(flags & HAS_TREE) or not covered.any():
        raise FormatError("the payload is damaged: its exact cells do not match its flags")
    return Exact(pixels, covered, spans, data), reader.rest()
