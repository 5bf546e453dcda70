import pickle
from contextlib import nullcontext

import pytest

from experiments.fuzz import sealed
from torchfractal import FormatError, FractalCode, encode, load
from torchfractal.bitstream import container
from torchfractal.codec.request import Request
from torchfractal.images.view import View
from torchfractal.methods import Jacquin


def test_a_code_describes_its_file(rgb, tmp_path):
    code, path = encode(rgb, Jacquin(4, 8)), tmp_path / "a.frac"
    code.save(path)
    assert (code.shape, code.version, code.method) == ((3, 40, 48), 1, Jacquin(4, 8))
    assert code.bpp == 8 * path.stat().st_size / (40 * 48)
    assert f"{path.stat().st_size} bytes" in repr(code)
    copies = [
        load(path),
        pickle.loads(pickle.dumps(code)),
        FractalCode.from_bytes(memoryview(code.to_bytes())),
    ]
    assert {code, *copies} == {code}


def test_errors_name_the_file_or_the_fix(tmp_path):
    (tmp_path / "a.frac").write_bytes(b"GIF89a")
    with pytest.raises(FormatError, match=r"a\.frac: not a \.frac"):
        load(tmp_path / "a.frac")
    with pytest.raises(TypeError, match="load"):
        FractalCode.from_bytes("a.frac")
    with pytest.raises(TypeError, match="from_bytes"):
        load(b"FRAC")


@pytest.mark.parametrize("limit", [float("nan"), -1, "none"])
def test_a_meaningless_limit_is_refused(rgb, limit):
    with pytest.raises((TypeError, ValueError), match="max_pixels must be"):
        FractalCode.from_bytes(encode(rgb, "jacquin").to_bytes(), max_pixels=limit)


@pytest.mark.parametrize(
    ("at", "value", "message"), [(5, 250, "unknown method"), (9, 0, "impossible settings")]
)
def test_unknown_methods_and_settings(rgb, at, value, message):
    content = bytearray(encode(rgb, Jacquin()).to_bytes()[:-4])
    content[at] = value
    with pytest.raises(FormatError, match=message):
        FractalCode.from_bytes(sealed(content))


def test_max_pixels(rgb):
    code = encode(rgb)
    for limit in (40 * 48, None):
        assert FractalCode.from_bytes(code.to_bytes(), max_pixels=limit) == code
    with pytest.raises(FormatError, match="max_pixels"):
        FractalCode.from_bytes(code.to_bytes(), max_pixels=40 * 48 - 1)


@pytest.mark.parametrize(
    ("size", "message"),
    [
        ((10**9, 10**9), "max_pixels"),
        ((1, 10**8), "max_pixels"),
        ((10**4, 10**4), "max_pixels"),  # within the limit, but not with 16 channels
        ((8000, 8000), "too short"),
    ],
)
def test_stated_sizes_are_checked_before_allocation(size, message):
    data = container.pack(container.Header(Jacquin.tag, (16, *size), None, None), Jacquin().pack() + bytes(9))
    with pytest.raises(FormatError, match=message):
        FractalCode.from_bytes(data)


def stated(shape):
    """A lossless file that has only its header."""
    return container.pack(container.Header(0, shape, None, None, version=2), b"\x35\x82")


@pytest.mark.parametrize(
    ("shape", "limit", "opens"),
    [
        ((4, 1, 1_000_000), 1_000_000, False),
        ((8, 4096, 4096), 4096**2, False),
        ((3, 2000, 2000), 10**6, False),
        ((4, 1000, 1000), 10**6, True),
        ((4, 65, 65), 65**2, True),
        ((4, 1, 1_000_000), container.MAX_PIXELS, True),
        ((8, 4096, 4096), container.MAX_PIXELS, True),
    ],
    ids=str,
)
def test_a_lowered_limit_counts_padding_channels_and_the_coded_size(shape, limit, opens):
    with nullcontext() if opens else pytest.raises(FormatError, match="max_pixels"):
        Request.of(View(size=(8, 8)), None, None, None, None, limit).open(stated(shape))
