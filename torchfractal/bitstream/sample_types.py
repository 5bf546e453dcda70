"""The records that give an image another type than uint8 or uint16. See ``docs/format.md``."""

import math
import struct
from typing import NamedTuple

import numpy as np

from torchfractal._support.errors import FormatError
from torchfractal.bitstream.fields import Reader, varints

# By the names that torch gives them, in the order of their numbers, with the bytes of a sample.
DTYPES = {
    **{f"{kind}{8 * size}": size for kind in ("uint", "int") for size in (1, 2, 4, 8)},
    **{"float16": 2, "float32": 4, "float64": 8, "bfloat16": 4, "bool": 1},  # bfloat16 is stored as float32
}
MOST_LISTED = 1 << 22  # values in the lists of a grid

_SHIFT, _STEP_OF_FLOATS, _STEP_OF_BITS = struct.Struct("<Bq"), struct.Struct("<qd"), struct.Struct("<QQ")


class Shift(NamedTuple):
    """For signed integers: the method codes each sample less the ``offset``."""

    dtype: str
    offset: int


class Grid(NamedTuple):
    """The values that the whole numbers from 0 to ``last`` stand for, in an image of measurements.

    The first and the last few are listed. For the others, a float ``step`` gives the value
    ``(origin + number) × step``, and an int gives the sample whose bits are ``origin + number × step``.
    """

    dtype: str
    max_error: float
    last: int
    origin: int
    step: int | float
    lowest: bytes  # little-endian samples
    highest: bytes


class NoData(NamedTuple):
    """The value that samples have where there is no data."""

    dtype: str
    value: float  # an int, unless the type is a float


def pack_labels(dtype: str) -> bytes:
    return bytes([list(DTYPES).index(dtype)])


def unpack_labels(data: bytes) -> str:
    """The type of the samples that the record marks as labels."""
    return _dtype(data[0])


def pack_no_data(nodata: NoData) -> bytes:
    return struct.pack(_no_data_layout(nodata.dtype), list(DTYPES).index(nodata.dtype), nodata.value)


def unpack_no_data(data: bytes) -> NoData:
    dtype = _dtype(data[0])
    _, value = struct.unpack(_no_data_layout(dtype), data)
    if "float" in dtype:
        largest = np.finfo(dtype.replace("bfloat16", "float32")).max
        is_held = not math.isfinite(value) or abs(value) <= float(largest)
    else:
        is_held = dtype != "bool" and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max
    if not is_held:
        raise FormatError(f"the no-data value is damaged: {dtype} cannot hold {value}")
    return NoData(dtype, value)


def _no_data_layout(dtype: str) -> str:
    return "<Bd" if "float" in dtype else "<BQ" if dtype.startswith("u") else "<Bq"


def pack_shift(shift: Shift) -> bytes:
    return _SHIFT.pack(list(DTYPES).index(shift.dtype), shift.offset)


def unpack_shift(data: bytes, deep: bool) -> Shift:
    """``deep`` says whether the method codes 16 bits."""
    number, offset = _SHIFT.unpack(data)
    dtype = _dtype(number)
    if not (dtype.startswith("int") and deep == (dtype != "int8")):
        raise FormatError(f"the shift is damaged: {16 if deep else 8} bits cannot give {dtype}")
    if not np.iinfo(dtype).min <= offset <= np.iinfo(dtype).max - (65535 if deep else 255):
        raise FormatError(f"the shift is damaged: {dtype} cannot have the offset {offset}")
    return Shift(dtype, offset)


def pack_grid(grid: Grid) -> bytes:
    size, of_floats = DTYPES[grid.dtype], isinstance(grid.step, float)
    fields = bytes([list(DTYPES).index(grid.dtype), of_floats]) + struct.pack(
        "<dQ", grid.max_error, grid.last
    )
    steps = (_STEP_OF_FLOATS if of_floats else _STEP_OF_BITS).pack(grid.origin, grid.step)
    listed = np.frombuffer(grid.lowest + grid.highest, f"<u{size}")
    # Sorted values differ little, and deflate finds that best a byte of significance at a time.
    differences = np.diff(listed, prepend=listed.dtype.type(0)).astype(listed.dtype)
    counts = varints(len(grid.lowest) // size, len(grid.highest) // size)
    by_significance = differences.view(np.uint8).reshape(-1, size).T.tobytes()
    return fields + steps + counts + by_significance


def unpack_grid(reader: Reader) -> Grid:
    dtype, of_floats = _dtype(reader.byte()), reader.byte()
    max_error, last = struct.unpack("<dQ", reader.take(16))
    origin, step = (_STEP_OF_FLOATS if of_floats else _STEP_OF_BITS).unpack(reader.take(16))
    size, low, high = DTYPES[dtype], reader.varint(), reader.varint()
    is_sound = of_floats <= ("float" in dtype) and 0 <= max_error < math.inf and 0 < step < math.inf
    if of_floats:
        is_sound &= max(abs(origin), abs(origin + last)) <= 1 << 53
    if not is_sound or low + high > min(last + 1, MOST_LISTED):
        raise FormatError("the grid of values is damaged: its numbers are impossible")
    differences = np.frombuffer(reader.take((low + high) * size), np.uint8).reshape(size, -1)
    if reader.rest():
        raise FormatError("the grid of values is damaged: it is too long")
    kind = np.dtype(f"<u{size}")
    listed = np.ascontiguousarray(differences.T).view(kind).cumsum(dtype=kind).astype(kind).tobytes()
    return Grid(dtype, max_error, last, origin, step, listed[: low * size], listed[low * size :])


def _dtype(number: int) -> str:
    if number >= len(DTYPES):
        raise FormatError(f"unknown sample type {number}: the file needs a newer torchfractal")
    return list(DTYPES)[number]
