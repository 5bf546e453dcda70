"""Bytes of the static layout to a list of blocks. Coefficients are read by bands, when they are needed."""

import functools

import numpy as np

from torchfractal._support.errors import FormatError
from torchfractal.bitstream import tans
from torchfractal.bitstream.fields import Reader
from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.format.blocks import BLOCK, BLOCK_VALUES, BlockList, ReadRows, capacities
from torchfractal.methods.adaptive.format.grids import Geometry
from torchfractal.methods.adaptive.format.packing import MARGIN
from torchfractal.methods.adaptive.format.static import syntax, tables
from torchfractal.methods.adaptive.format.static.elements import BIAS_UNIT, LEVEL_ORIGIN, SETS, SHAPE
from torchfractal.methods.adaptive.format.tools import Tools, switches_of

SET_BYTES = SHAPE // 2 + 1
_TALLEST_BAND = 35  # as a power of two: as tall as any image
_LEAST_STREAM = -(-tans.TURNS * tans.STATE_BITS // 8)  # bytes


def read(data: bytes, geometry: Geometry, tools: Tools, hidden: Array) -> tuple[BlockList, ReadRows]:
    """The blocks, and what reads the coefficients of some rows into them. Both may raise ``FormatError``."""
    bias, band_shift, stream_starts = _read_head(data, geometry)
    padded, fitted = np.frombuffer(data + tans.PADDING, np.uint8), tables.shipped()
    roots, cursor = np.empty(geometry[:3], np.int64), np.empty(tans.CURSOR, np.int64)
    bands = np.array([stream_starts, [0] * len(stream_starts)], np.int64)
    for capacity in capacities(geometry, len(data)):
        blocks, values = np.empty(capacity, BLOCK), np.empty((capacity, BLOCK_VALUES), np.int32)
        lists = np.empty((syntax.LISTS, capacity + tans.SLACK), np.int32)
        stream = syntax.Stream(padded, fitted.entries, cursor, lists, bands, band_shift)
        count, residuals = syntax.read_tree(
            stream, geometry, switches_of(tools), hidden, blocks, values, roots
        )
        if count != syntax.NO_ROOM:
            break
    if count == syntax.DAMAGED:
        raise FormatError("the payload is damaged: its tree is cut short, or holds an impossible symbol")
    coefficients = np.empty(bands[1, -1] + MARGIN, np.int32)

    def read_rows(top: int, bottom: int) -> None:
        resumed = syntax.Stream(padded, fitted.entries, cursor.copy(), lists, bands, band_shift)
        if not syntax.read_coefficients(
            resumed, fitted.levels, bias, blocks, residuals, (top, bottom), coefficients
        ):
            raise FormatError("the payload is damaged: its coefficients do not end where their band does")

    return BlockList(geometry, roots, blocks[:count], values, coefficients, True), read_rows


def _read_head(data: bytes, geometry: Geometry) -> tuple[int, int, list[int]]:
    """What is added to each level, the bands' height as a power of two, and the bounds of their streams."""
    reader = Reader(data)
    *sets, bias, band_shift = reader.take(SET_BYTES + 2)
    if not geometry.octave <= band_shift <= _TALLEST_BAND or not _are_sets(*sets):
        raise FormatError("the payload is damaged: its head names impossible tables or bands")
    # However many bands it states, the reader ends where the bytes do.
    lengths = [reader.varint() for _ in range((geometry.rows << geometry.octave) - 1 >> band_shift)]
    starts = [reader.position]
    for length in (*lengths, len(data) - reader.position - sum(lengths)):
        if length < _LEAST_STREAM:
            raise FormatError("the payload is damaged: its bands do not fit in it")
        starts.append(starts[-1] + length)
    return LEVEL_ORIGIN + BIAS_UNIT * (bias - 256 * (bias > 127)), band_shift, starts


@functools.lru_cache(4096)
def _are_sets(*pairs: int) -> bool:
    """Whether bytes that each hold the numbers of two sets name only sets that exist."""
    numbers = [number for pair in pairs for number in (pair & 15, pair >> 4)]
    return all(map(int.__lt__, numbers, SETS.tolist()))
