import numpy as np
import pytest

from torchfractal import FormatError
from torchfractal.bitstream.fields import BitReader, Reader, floats, pack_bits, varints


def test_numbers_round_trip():
    values = [0, 127, 128, 300, 2**35 - 1]
    reader = Reader(varints(*values) + floats(0.5, -2) + b"end")
    assert [reader.varint() for _ in values] == values
    assert (reader.floats(2), reader.rest()) == ((0.5, -2), b"end")
    assert varints(300) == b"\xac\x02"


@pytest.mark.parametrize("data", [b"", b"\x80", b"\x80" * 5 + b"\x01"])
def test_broken_varints(data):
    with pytest.raises(FormatError):
        Reader(data).varint()


@pytest.mark.parametrize("value", [float("nan"), float("inf")])
def test_floats_must_be_finite(value):
    with pytest.raises(FormatError, match="finite"):
        Reader(floats(value)).floats(1)


def test_bits_are_packed_high_first_and_read_back():
    rng = np.random.default_rng(0)
    fields = [(rng.integers(1 << width, size=5), width) for width in (3, 0, 1, 13, 32)]
    text = "".join(f"{value:0{width}b}" for values, width in fields if width for value in values)
    data = pack_bits(fields)
    assert "".join(f"{byte:08b}" for byte in data) == text + "0" * (-len(text) % 8)
    reader = BitReader(data)
    for values, width in fields:
        assert reader.take(5, 1 << width).tolist() == values.tolist()
    reader.finish()


@pytest.mark.parametrize(
    ("data", "count", "message"),
    [
        (b"\0", 10**12, "too short"),
        (b"\xc0", 1, "choice 3"),
        (b"\0\0", 4, "too long"),
        (b"\1", 1, "too long"),
    ],
)
def test_broken_payloads(data, count, message):
    reader = BitReader(data)
    with pytest.raises(FormatError, match=message):
        reader.take(count, 3)
        reader.finish()
