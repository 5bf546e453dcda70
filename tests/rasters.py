"""Seeded samples of every dtype, and files of kinds that Pillow does not write."""

import io
import struct
import zlib

import numpy as np
import torch

from tests.pictures import photo

DTYPES = ["u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f2", "f4", "f8"]


def raster(dtype, bands=1, height=20, width=23):
    """``[C, H, W]`` over the whole range of an integer type, or floats with NaN and an infinity."""
    generator, shape = np.random.default_rng(0), (bands, height, width)
    if np.dtype(dtype).kind != "f":
        return generator.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)
    values = generator.normal(0, 1000, shape).astype(dtype)
    values[0, 0, :2] = np.nan, -np.inf
    return values


def depth_map():
    """float32 ``[1, 96, 96]``: a slope from 0.4 to 1.25, of which 22% lies above 1."""
    y, x = np.mgrid[:96, :96]
    return torch.from_numpy(0.4 + 0.85 * (x + 0.37 * y) / (95 * 1.37)).float()[None]


def scan():
    """int16 ``[1, 64, 72]`` with the values of CT, from below −900."""
    return photo(64, 72, channels=1).short() * 12 - 1500


def same(found, expected):
    """Whether two tensors or arrays have one dtype, shape and content, NaN included."""
    found, expected = np.asarray(found), np.asarray(expected)
    return found.dtype == expected.dtype and np.array_equal(found, expected, equal_nan=True)


def levels_apart(found, expected):
    """How far apart the samples of two pictures are. Floats have 255 levels in 1, and NaN equals only NaN."""
    is_same = (found == expected) | ((found != found) & (expected != expected))
    unit = 255 if found.dtype.kind == "f" else 1
    found, expected = (np.where(is_same, 0, samples).astype(np.float64) for samples in (found, expected))
    return (abs(found - expected) * unit).round()


def png_file(width, bits, colour_type, rows, *chunks, after=(), interlaced=False):
    """A PNG file of these packed rows. Each further chunk is its type and its data."""
    header = b"IHDR" + struct.pack(">IIBBxxB", width, len(rows), bits, colour_type, interlaced)
    pixels = b"IDAT" + zlib.compress(b"".join(b"\0" + row for row in rows))
    body = b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in (header, *chunks, pixels, *after, b"IEND")
    )
    return io.BytesIO(b"\x89PNG\r\n\x1a\n" + body)


def fits_unit(samples, first=True, **cards):
    """One header with its data, which is an array as FITS orders it, or None."""
    shape, bits = (), 8
    if samples is not None:
        shape, bits = samples.shape, 8 * samples.itemsize * (-1 if samples.dtype.kind == "f" else 1)
    axes = {f"NAXIS{axis + 1}": length for axis, length in enumerate(shape[::-1])}
    start = {"SIMPLE": "T"} if first else {"XTENSION": "'IMAGE   '"}
    cards = start | {"BITPIX": bits, "NAXIS": len(shape)} | axes | cards
    header = "".join(f"{key:8}= {value:>20} / a comment".ljust(80) for key, value in cards.items()) + "END"
    data = b"" if samples is None else samples.astype(samples.dtype.newbyteorder(">")).tobytes()
    return header.encode().ljust(2880) + data + bytes(-len(data) % 2880)
