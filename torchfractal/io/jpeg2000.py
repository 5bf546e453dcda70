"""Reading JPEG 2000 files that Pillow would alter or refuse: deep, signed, or with over four bands."""

import struct
from typing import IO, Any, NamedTuple

from numpy.typing import NDArray

from torchfractal.io.reading import check_shape, start_of, without_log

_JP2, _CODESTREAM = b"\0\0\0\x0cjP  \r\n\x87\n", b"\xff\x4f\xff\x51"
_SIZ = struct.Struct(">8x4I16xH")  # from the codestream's start: the far corner, the near one, components
_CMYK = b"colr\1\0\0\0\0\0\x0c"


class Component(NamedTuple):
    """The sample format of one band of a JPEG 2000 image."""

    bits: int
    is_signed: bool
    is_subsampled: bool


class Header(NamedTuple):
    """The size and the bands that a JPEG 2000 file states."""

    height: int
    width: int
    components: list[Component]
    is_cmyk: bool

    @property
    def is_changed_by_pillow(self) -> bool:
        """Whether Pillow alters the samples: it fills 8 bits (16 for grey), and offsets signed ones."""
        kinds = {component[:2] for component in self.components}
        return not (kinds == {(8, False)} or (kinds == {(16, False)} and len(self.components) == 1))

    @property
    def is_for_pillow(self) -> bool:
        """Whether to read the file with Pillow, which either keeps its samples or must convert them."""
        first, bands = self.components[0], len(self.components)
        is_picture = self.is_cmyk or first.is_subsampled or first.bits < 8 or len(set(self.components)) > 1
        return bands <= 4 and (is_picture or not self.is_changed_by_pillow)


def header_of(file: IO[bytes]) -> Header | None:
    """Parse a JPEG 2000 header, or return None unless the file starts with a whole one."""
    start, is_cmyk = start_of(file, len(_JP2)), False
    if start == _JP2:
        is_cmyk = _seek_codestream(file)
    else:
        file.seek(0)
    fields = file.read(_SIZ.size)
    if not fields.startswith(_CODESTREAM) or len(fields) < _SIZ.size:
        return None
    right, bottom, left, top, count = _SIZ.unpack(fields)
    if len(table := file.read(3 * count)) < max(3 * count, 1):
        return None
    components = [
        Component((depth & 0x7F) + 1, depth > 0x7F, (across, down) != (1, 1))
        for depth, across, down in struct.iter_unpack("3B", table)
    ]
    return Header(bottom - top, right - left, components, is_cmyk)


def read_samples(file: IO[bytes], name: str, *, lossless: bool) -> NDArray[Any] | None:
    """Read a JPEG 2000 file's samples, ``[H, W]`` or ``[H, W, C]``.

    The unsigned samples of a picture are shifted to fill 16 bits, as Pillow shifts them, unless ``lossless``
    keeps the numbers. Returns None for other formats, and for files that are left to Pillow.
    """
    if (header := header_of(file)) is None or header.is_for_pillow:
        return None
    bands, (bits, is_signed, _) = len(header.components), header.components[0]
    check_shape(bands, header.height, header.width)
    import imagecodecs

    with without_log("imagecodecs"):
        samples = imagecodecs.jpeg2k_decode(start_of(file, -1), planar=False)
    is_picture = bands <= 4 and bits <= 16 and not is_signed
    return samples << (8 * samples.itemsize - bits) if is_picture and not lossless else samples


def _seek_codestream(file: IO[bytes]) -> bool:
    """Pass over the boxes before the codestream, and return whether they state CMYK."""
    is_cmyk = False
    while len(head := file.read(8)) == 8:
        length, kind = int.from_bytes(head[:4], "big"), head[4:]
        if length == 1:  # It stands for the 8 bytes that follow.
            length = int.from_bytes(file.read(8), "big") - 8
        length -= len(head)
        if kind == b"jp2c" or length < 0:
            break
        end = file.tell() + length
        if kind == b"jp2h":
            is_cmyk = _CMYK in file.read(min(length, 1 << 16))
        file.seek(end)
    return is_cmyk
