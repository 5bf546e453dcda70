"""Reading the PGM, PPM and PFM files that Pillow would rescale, give another dtype, or refuse."""

import re
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchfractal.io.reading import check_length, check_shape, start_of, warn_of_frames

_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_HEADER = re.compile(rb"P([1-6fF])%s(\d+)%s(\d+)" % (_GAP, _GAP))
_LAST_FIELD = re.compile(rb"%s([-+.\deE]+)(?:#[^\r\n]*)?\s" % _GAP)
_LONGEST_HEADER = 1 << 16

_BILEVEL, _PLAIN, _COLOUR, _FLOAT = b"14", b"123", b"36F", b"fF"


class Header(NamedTuple):
    """The header of a Netpbm or PFM file."""

    kind: bytes  # the character after P
    shape: tuple[int, int, int]  # height, width, channels
    maximum: (
        float  # the maximum value; or in a PFM file a scale, which is negative if the file is little-endian
    )
    size: int

    @property
    def dtype(self) -> np.dtype[Any]:
        if self.kind in _FLOAT:
            return np.dtype("<f4" if self.maximum < 0 else ">f4")
        return np.dtype(">u2" if self.maximum > 255 else "u1")

    @property
    def end(self) -> int:
        """The offset at which the samples of a binary file end."""
        height, width, channels = self.shape
        row = -(-width // 8) if self.kind in _BILEVEL else width * channels * self.dtype.itemsize
        return self.size + height * row

    @property
    def is_for_pillow(self) -> bool:
        """Whether to read the file with Pillow, which then keeps its values and its dtype."""
        return self.kind in _BILEVEL + b"f" or (self.maximum == 255 and self.kind != b"F")

    @property
    def is_rescaled_by_pillow(self) -> bool:
        is_16_bit_grey = self.maximum == 65535 and self.shape[2] == 1
        return not (self.kind in _BILEVEL + _FLOAT or self.maximum == 255 or is_16_bit_grey)


def header_of(file: IO[bytes]) -> Header | None:
    """Parse a Netpbm or PFM header, or return None unless the file starts with one."""
    if start_of(file, 1) != b"P" or not (found := _HEADER.match(start := start_of(file, _LONGEST_HEADER))):
        return None
    kind, width, height = found.groups()
    shape = int(height), int(width), 3 if kind in _COLOUR else 1
    if kind in _BILEVEL:
        return Header(kind, shape, 1, found.end() + 1)
    last = _LAST_FIELD.match(start, found.end())
    return Header(kind, shape, float(last[1]), last.end()) if last else None


def has_more_frames(file: IO[bytes], header: Header) -> bool:
    """Whether another image follows the first, as it may in a binary file."""
    if header.kind in _PLAIN:
        return False
    file.seek(header.end)
    return _HEADER.match(file.read(_LONGEST_HEADER).lstrip()) is not None


def read_samples(file: IO[bytes], name: str, *, lossless: bool) -> NDArray[Any] | None:
    """Read a PGM, PPM or PFM file's samples ``[H, W, C]``.

    The file's maximum value is white, so it is scaled to 255 or 65535, unless ``lossless`` keeps the numbers.
    Returns None for other formats, and for files that are left to Pillow.
    """
    header = header_of(file)
    if header is None or header.is_for_pillow:
        return None
    height, width, channels = header.shape
    check_shape(channels, height, width)
    if header.kind not in _FLOAT and not 1 <= header.maximum <= 65535:
        raise ValueError(f"its maximum must be from 1 to 65535, got {header.maximum:g}")
    samples = _plain_samples(file, header) if header.kind in _PLAIN else _binary_samples(file, header, name)
    return samples if lossless or header.kind in _FLOAT else _at_full_range(samples, header.maximum)


def _at_full_range(samples: NDArray[Any], maximum: float) -> NDArray[Any]:
    """Scale integers so that ``maximum`` becomes the largest value of their dtype, as Pillow does."""
    if maximum == (white := np.iinfo(samples.dtype).max):
        return samples
    levels = np.rint(np.arange(white + 1) / maximum * white).clip(max=white)
    scaled: NDArray[Any] = levels.astype(samples.dtype)[samples]
    return scaled


def _binary_samples(file: IO[bytes], header: Header, name: str) -> NDArray[Any]:
    check_length(file, header.end)
    if has_more_frames(file, header):
        warn_of_frames(name, "several")
    file.seek(header.size)
    samples = np.frombuffer(file.read(header.end - header.size), header.dtype).reshape(header.shape)
    return samples[::-1] if header.kind in _FLOAT else samples  # PFM's rows run from the bottom.


def _plain_samples(file: IO[bytes], header: Header) -> NDArray[Any]:
    count = int(np.prod(header.shape))
    file.seek(header.size)
    numbers = re.sub(rb"#[^\r\n]*", b"", file.read()).split()[:count]
    if len(numbers) < count:
        raise ValueError(f"it is truncated: it has {len(numbers):,} of its {count:,} samples")
    return np.array(list(map(int, numbers)), header.dtype).reshape(header.shape)
