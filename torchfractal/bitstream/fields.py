"""Numbers as bytes and bits, read back with a ``FormatError`` for whatever is missing."""

import math
import struct
import zlib
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from torchfractal._support.errors import FormatError

Integers: TypeAlias = NDArray[np.int64]

_LONGEST_VARINT = 5  # bytes


def varints(*values: int) -> bytes:
    """Non-negative integers, seven bits a byte from the low end; the top bit means "more follows"."""
    data = bytearray()
    for value in values:
        while value >= 128:
            data.append(value & 127 | 128)
            value >>= 7
        data.append(value)
    return bytes(data)


def floats(*values: float) -> bytes:
    """Little-endian float32 values."""
    return struct.pack(f"<{len(values)}f", *values)


def inflate(packed: bytes, limit: int, name: str) -> bytes:
    """One whole zlib stream of 1 to ``limit`` bytes; no more is ever allocated. Errors call it ``name``."""
    inflater = zlib.decompressobj()
    try:
        data = inflater.decompress(packed, limit + 1)
    except zlib.error as error:
        raise FormatError(f"the {name} is damaged: {error}") from None
    if not (0 < len(data) <= limit and inflater.eof) or inflater.unused_data:
        raise FormatError(f"the {name} is damaged or too large")
    return data


class Reader:
    """A cursor over bytes."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self.position = 0  # how many bytes have been read

    def take(self, count: int) -> bytes:
        start, end = self.position, self.position + count
        if end > len(self._data):
            raise FormatError("the file ends in the middle of a field")
        self.position = end
        return self._data[start:end]

    def rest(self) -> bytes:
        rest, self.position = self._data[self.position :], len(self._data)
        return rest

    def byte(self) -> int:
        if self.position >= len(self._data):
            raise FormatError("the file ends in the middle of a field")
        self.position += 1
        return self._data[self.position - 1]

    def varint(self) -> int:
        value = shift = 0
        for byte in self._data[self.position : self.position + _LONGEST_VARINT]:
            value, shift = value | (byte & 127) << shift, shift + 7
            if byte < 128:
                self.position += shift // 7
                return value
        self.take(_LONGEST_VARINT)
        raise FormatError("the file holds a number that is too long")

    def floats(self, count: int) -> tuple[float, ...]:
        values = struct.unpack(f"<{count}f", self.take(4 * count))
        if not all(map(math.isfinite, values)):
            raise FormatError("the file holds a setting that is not a finite number")
        return values


def bits_for(choices: int) -> int:
    """The width of a field that tells ``choices`` things apart."""
    return (choices - 1).bit_length()


def pack_bits(fields: Sequence[tuple[Integers, int]]) -> bytes:
    """Arrays of values, each with its width in bits, one after another, high bit first, then zeros."""
    bits = [
        np.unpackbits(values.astype(">u4").reshape(-1, 1).view(np.uint8), axis=1)[:, 32 - width :].ravel()
        for values, width in fields
    ]
    return np.packbits(np.concatenate(bits)).tobytes()


class BitReader:
    """Reads what ``pack_bits`` wrote. It allocates nothing that the payload does not back."""

    def __init__(self, payload: bytes) -> None:
        self._bits, self._at = np.unpackbits(np.frombuffer(payload, np.uint8)), 0

    def require(self, bits: int) -> None:
        """Refuse a payload with fewer than ``bits`` bits left."""
        if self._at + bits > len(self._bits):
            raise FormatError("the payload is too short for the image size that the file states")

    def take(self, count: int, choices: int) -> Integers:
        """``count`` values below ``choices``, each ``bits_for(choices)`` wide."""
        width = bits_for(choices)
        self.require(count * width)
        words = np.zeros((count, 32), np.uint8)
        words[:, 32 - width :] = self._bits[self._at : self._at + count * width].reshape(count, width)
        self._at += count * width
        values = np.packbits(words).view(">u4").astype(np.int64)
        if count and values.max() >= choices:
            raise FormatError(f"the payload names choice {values.max()} of only {choices}")
        return values

    def finish(self) -> None:
        """Refuse anything but the zeros that fill the last byte."""
        if len(self._bits) - self._at >= 8 or self._bits[self._at :].any():
            raise FormatError("the payload is too long for the image size that the file states")
