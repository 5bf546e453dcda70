"""Reading FITS images. Pillow ignores their sign, BZERO and BSCALE, and all planes but the first."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from torchfractal._support.errors import LossWarning, warn
from torchfractal.bitstream.container import MAX_CHANNELS
from torchfractal.io.reading import check_length, check_shape, start_of, warn_of_frames

COMPRESSED = "has compressed FITS tiles, whose samples Pillow may change; unpack them with funpack"

_BLOCK, _CARD = 2880, 80  # bytes
_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}  # by BITPIX


class Unit(NamedTuple):
    """One header and data unit (HDU) of a FITS file."""

    cards: dict[str, str]
    offset: int  # of the data

    def number(self, keyword: str, default: float) -> float:
        return float(self.cards[keyword].replace("D", "E")) if keyword in self.cards else default

    @property
    def axes(self) -> list[int]:
        """The length of each axis, starting with the width."""
        return [int(self.cards[f"NAXIS{axis + 1}"]) for axis in range(int(self.cards["NAXIS"]))]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(_DTYPES[int(self.cards["BITPIX"])])

    @property
    def size(self) -> int:
        """The size of the unit's data in bytes, without padding."""
        values = int(self.number("PCOUNT", 0)) + math.prod(self.axes) if self.axes else 0
        return self.dtype.itemsize * int(self.number("GCOUNT", 1)) * values

    @property
    def is_compressed(self) -> bool:
        return self.cards.get("ZIMAGE") == "T"

    @property
    def is_image(self) -> bool:
        is_array = self.cards.get("XTENSION", "IMAGE") == "IMAGE" and min(self.axes, default=0) > 0
        return is_array or self.is_compressed

    @property
    def is_scaled(self) -> bool:
        return (self.number("BZERO", 0), self.number("BSCALE", 1)) != (0, 1)


def images_of(file: IO[bytes]) -> list[Unit] | None:
    """Return the HDUs of a FITS file that hold an image, or None if the file is not FITS."""
    if not start_of(file, 9).startswith(b"SIMPLE  ="):
        return None
    try:
        return [unit for unit in _units(file) if unit.is_image]
    except KeyError as error:
        raise ValueError(f"its FITS header lacks a valid BITPIX or NAXIS ({error})") from None


def read_samples(file: IO[bytes], name: str) -> NDArray[Any] | None:
    """Read a FITS file's first image as physical values ``[H, W, C]``, or return None if it is not FITS.

    Up to 16 planes are read as bands.
    """
    if (images := images_of(file)) is None:
        return None
    if not images:
        raise ValueError("this FITS file holds no image, only tables or headers")
    if (unit := images[0]).is_compressed:
        return _unpacked(file, unit, name)
    width, height, *further = unit.axes if len(unit.axes) > 1 else (1, *unit.axes)
    planes = next((length for length in further if length > 1), 1)
    bands = planes if planes <= MAX_CHANNELS else 1
    check_shape(bands, height, width)
    size = bands * height * width * unit.dtype.itemsize
    check_length(file, unit.offset + size)
    warn_of_frames(name, math.prod(further) // bands + len(images) - 1)
    file.seek(unit.offset)
    stored = np.frombuffer(file.read(size), unit.dtype).reshape(bands, height, width)
    return _physical(stored, unit).transpose(1, 2, 0)[::-1]  # Its rows run from the bottom.


def _unpacked(file: IO[bytes], unit: Unit, name: str) -> NDArray[Any]:
    """Read a tile-compressed FITS image through Pillow, which supports only a few forms."""
    if (method := unit.cards.get("ZCMPTYPE")) == "GZIP_1":
        with suppress(OSError, ValueError), Image.open(file) as image:
            samples = np.asarray(image)
            warn(f"{name} {COMPRESSED}", LossWarning)
            return samples
    raise ValueError(f"its tiles, compressed by {method}, are not supported; unpack them with funpack")


def _units(file: IO[bytes]) -> Iterator[Unit]:
    file.seek(0)
    while file.read(8) in (b"SIMPLE  ", b"XTENSION"):
        file.seek(-8, 1)
        unit = Unit(dict(_cards(file)), _padded(file.tell()))
        if unit.size < 0:
            raise ValueError(f"its FITS header states an impossible size, {unit.size} bytes")
        yield unit
        file.seek(unit.offset + _padded(unit.size))


def _cards(file: IO[bytes]) -> Iterator[tuple[str, str]]:
    """Yield the keywords of one FITS header, each with its value without comment or quotes."""
    while not (card := file.read(_CARD).decode("latin-1")).startswith("END     "):
        if len(card) < _CARD:
            raise ValueError("it is truncated: a FITS header has no end")
        if card[8] == "=":
            yield card[:8].strip(), card[9:].partition("/")[0].strip(" '")


def _padded(size: int) -> int:
    return -(-size // _BLOCK) * _BLOCK


def _physical(stored: NDArray[Any], unit: Unit) -> NDArray[Any]:
    """Convert stored FITS values to physical ones, ``BZERO + BSCALE × stored``.

    Where BZERO only switches between signed and unsigned, the result is integers. Other scaled values are
    float64.
    """
    if not unit.is_scaled:
        return stored
    zero, scale = unit.number("BZERO", 0), unit.number("BSCALE", 1)
    if stored.dtype.kind != "f" and scale == 1:
        other = np.dtype(f"{'u' if stored.dtype.kind == 'i' else 'i'}{stored.itemsize}")
        if zero == np.iinfo(other).min - np.iinfo(stored.dtype).min:
            return stored.astype(other) + other.type(int(zero))  # Both steps wrap around.
    values = zero + scale * stored.astype(np.float64)
    return np.where(stored == unit.number("BLANK", math.nan), math.nan, values)
