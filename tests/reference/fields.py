"""The types of ``format.md``, "Container", and strings of bits."""

import math
import struct
import zlib


class Fields:
    """Bytes, read from the front."""

    def __init__(self, data):
        self.data, self.position = data, 0

    @property
    def left(self):
        return len(self.data) - self.position

    def take(self, count):
        assert count <= self.left
        self.position += count
        return self.data[self.position - count : self.position]

    def rest(self):
        return self.take(self.left)

    def byte(self):
        return self.take(1)[0]

    def integer(self, size, order="little", signed=False):
        return int.from_bytes(self.take(size), order, signed=signed)

    def varint(self):
        value = 0
        for shift in range(0, 35, 7):
            byte = self.byte()
            value |= (byte & 0x7F) << shift
            if not byte & 0x80:
                return value
        raise AssertionError("a varint has at most 5 bytes")

    def float(self, layout="<f"):
        (value,) = struct.unpack(layout, self.take(struct.calcsize(layout)))
        assert math.isfinite(value)
        return value

    def double(self):
        return self.float("<d")

    def sized(self):
        """A varint length, then that many bytes."""
        return self.take(self.varint())

    def string(self):
        return self.sized().decode()


class Bits:
    """A string of "0" and "1", read from the front."""

    def __init__(self, bits):
        self.bits, self.position = bits, 0

    @classmethod
    def of(cls, data):
        """Those of bytes, from the high bit of each down."""
        return cls("".join(f"{byte:08b}" for byte in data))

    def number(self, width):
        self.position += width
        assert self.position <= len(self.bits)
        return int("0" + self.bits[self.position - width : self.position], 2)

    def rest(self):
        return self.bits[self.position :]

    def finish(self):
        assert self.rest() in "0000000"


def inflate(data):
    stream = zlib.decompressobj()
    content = stream.decompress(data)
    assert stream.eof and not stream.unused_data
    return content


def round_up(number, unit):
    return -(-number // unit) * unit
