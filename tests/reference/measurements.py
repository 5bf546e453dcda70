"""``format-measurements.md``."""

from typing import NamedTuple

import numpy as np

from tests.reference import exact
from tests.reference.fields import Fields, inflate

TYPES = (
    *("uint8", "uint16", "uint32", "uint64", "int8", "int16", "int32", "int64"),
    *("float16", "float32", "float64", "bfloat16", "bool"),
)
HELD_AS = {"bfloat16": "float32", "bool": "uint8"}
DEFLATED, EXACT, INVERTED = 0x00, 0x40, 0x80


class Grid(NamedTuple):
    type: str
    held: np.dtype
    kind: int
    last: int
    origin: int
    step: int | float
    low: int
    high: int
    listed: np.ndarray  # [low + high], as bits


def shifted(content, image):
    fields = Fields(content)
    number, offset = fields.byte(), fields.integer(8, signed=True)
    assert 4 <= number <= 7 and image.dtype == (np.uint8 if number == 4 else np.uint16)
    limits = np.iinfo(TYPES[number])
    assert limits.min <= offset <= limits.max - np.iinfo(image.dtype).max
    return (image.astype(np.int64) + offset).astype(TYPES[number])


def with_no_data(content, image, missing):
    fields = Fields(content)
    name = TYPES[fields.byte()]
    dtype = np.dtype(HELD_AS.get(name, name))
    if dtype.kind == "f":
        value, image, limits = (
            np.frombuffer(fields.rest(), "<f8").item(),
            image / np.float32(255),
            np.finfo(dtype),
        )
        epsilon = 2**-7 if name == "bfloat16" else float(limits.eps)
        beside = value + max(abs(value) * epsilon, float(limits.tiny))
        if name == "bfloat16":
            image, beside = nearest_bfloat16(image), nearest_bfloat16(np.float32(beside))
    else:
        value, largest = fields.integer(8, signed=dtype.kind == "i"), np.iinfo(dtype).max
        image = image.clip(max=127) if name == "int8" else image
        beside = value + 1 if value < largest else value - 1
    image = image.astype(dtype)
    if missing is not None:
        image[image == value] = beside
        image[missing] = value
    return image


def nearest_bfloat16(values):
    bits = values.view(np.uint32)
    return ((bits + 0x7FFF + (bits >> 16 & 1)) & 0xFFFF0000).view(np.float32)


def read_grid(content):
    fields = Fields(content)
    number, kind, max_error, last = fields.byte(), fields.byte(), fields.double(), fields.integer(8)
    assert number < len(TYPES) and kind <= (8 <= number <= 11) and max_error >= 0
    if kind == 0:
        origin, step = fields.integer(8), fields.integer(8)
    else:
        origin, step = fields.integer(8, signed=True), fields.double()
        assert max(abs(origin), abs(origin + last)) <= 2**53
    low, high = fields.varint(), fields.varint()
    assert step > 0 and low + high <= min(last + 1, 2**22)
    held = np.dtype(HELD_AS.get(TYPES[number], TYPES[number]))
    size = held.itemsize
    lists = np.frombuffer(fields.take((low + high) * size), np.uint8).reshape(size, low + high)
    assert not fields.left
    listed = np.frombuffer(lists.T.tobytes(), f"<u{size}").cumsum(dtype=f"u{size}")
    return Grid(TYPES[number], held, kind, last, origin, step, low, high, listed)


def samples(content, payload, shape):
    grid = read_grid(content)
    n = numbers(payload, shape, grid.last)
    if grid.kind == 0:
        bits = (grid.origin + n * grid.step).astype(grid.listed.dtype)
    else:
        with np.errstate(over="ignore"):
            values = ((grid.origin + n.astype(np.int64)) * grid.step).astype(grid.held)
        bits = values.view(grid.listed.dtype)
    below, above = n < grid.low, grid.last - n < grid.high
    bits[below] = grid.listed[n[below]]
    bits[above] = grid.listed[::-1][grid.last - n[above]]
    if grid.type == "bfloat16":
        bits &= 0xFFFF0000
    return bits != 0 if grid.type == "bool" else bits.view(grid.held)


def numbers(payload, shape, last):
    fields, digits, remaining = Fields(payload), [], max(last.bit_length(), 1)
    while remaining:
        head, data = fields.byte(), fields.sized()
        width, coding = head & 0x3F, head & 0xC0
        assert coding in (DEFLATED, EXACT, INVERTED)
        assert 1 <= width <= min(8 if coding == DEFLATED else 16, remaining - (coding == INVERTED))
        if coding == DEFLATED:
            digit = np.frombuffer(inflate(data), np.uint8).reshape(shape)
        else:
            digit, _ = exact.decode(data, shape)
        assert int(digit.max()) < 2**width
        digits.append((width, coding, digit.astype(np.uint64)))
        remaining -= width
    assert len(digits) <= 10 and not fields.left

    n = np.zeros(shape, np.uint64)
    for width, coding, digit in reversed(digits):
        if coding == INVERTED:
            digit ^= (n & 1) * (2**width - 1)
        n = n << width | digit
    assert n.max() <= last
    return n
