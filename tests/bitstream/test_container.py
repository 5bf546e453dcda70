import zlib

import pytest

from experiments.fuzz import sealed
from torchfractal import FormatError
from torchfractal.bitstream import container
from torchfractal.bitstream.container import Header


@pytest.mark.parametrize(
    "header", [Header(1, (1, 1, 1), None, None), Header(9, (16, 70000, 3), (5, 65535), b"icc")]
)
def test_round_trip(header):
    found, body = container.unpack(container.pack(header, b"body"))
    assert (found, body.rest()) == (header, b"body")


def test_layout():
    assert container.pack(Header(7, (3, 300, 5), None, None), b"x") == sealed(b"FRAC\1\7\2\xac\2\5x")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "not a .frac"),
        (b"\x89PNG\r\n\x1a\n" + bytes(30), "not a .frac"),
        (b"FRAC\1\1\0\1\1" + bytes(4), "checksum"),
        (sealed(b"FRAC\5\1\0\1\1"), "version 5"),
        (sealed(b"FRAC\1\1\x40\1\1"), "unknown flags"),
        (sealed(b"FRAC\1\1\0\0\1"), "empty image"),
        (sealed(b"FRAC\1\1\x10\1\1\5\5"), "16-bit range"),
        (sealed(b"FRAC\1\1\x20\1\1\3abc"), "ICC"),
    ],
)
def test_refusals_name_their_cause(data, message):
    with pytest.raises(FormatError, match=message):
        container.unpack(data)


def test_profiles_are_limited_both_ways(monkeypatch):
    monkeypatch.setattr(container, "MAX_PROFILE", 100)
    bomb = zlib.compress(bytes(1000))
    with pytest.raises(FormatError, match="too large"):
        container.unpack(sealed(b"FRAC\1\1\x20\1\1" + bytes([len(bomb)]) + bomb))
    with pytest.raises(ValueError, match="at most 100"):
        container.pack(Header(1, (1, 1, 1), None, bytes(101)), b"")
