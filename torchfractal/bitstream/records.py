"""The records that a header may hold from version 2 on. See ``docs/format.md``."""

import math
import struct
import zlib
from typing import NamedTuple

from torchfractal._support.errors import FormatError
from torchfractal.bitstream.fields import Reader, inflate, varints
from torchfractal.bitstream.sample_types import (
    DTYPES,
    MOST_LISTED,
    Grid,
    NoData,
    Shift,
    pack_grid,
    pack_labels,
    pack_no_data,
    pack_shift,
    unpack_grid,
    unpack_labels,
    unpack_no_data,
    unpack_shift,
)

# Far above what cameras and editors write, and little enough to inflate on opening a file.
MAX_METADATA = 1 << 24
MAX_TEXTS = 1 << 16


class Text(NamedTuple):
    """One of PNG's tEXt, zTXt and iTXt chunks."""

    keyword: str
    text: str
    language: str = ""
    translated_keyword: str = ""

    @property
    def is_valid(self) -> bool:
        """Whether a PNG file can hold it."""
        is_latin_1 = bool(self.keyword) and max(self.keyword) <= "\xff"
        return is_latin_1 and "\0" not in self.keyword + self.language + self.translated_keyword


class Resolution(NamedTuple):
    """Pixels per inch, across and down. Without that unit, only their ratio counts."""

    x: float
    y: float
    per_inch: bool = True

    @property
    def is_valid(self) -> bool:
        return 0 < self.x < math.inf and 0 < self.y < math.inf


class Metadata(NamedTuple):
    """PNG's four colour chunks, EXIF and XMP, as the bytes that a PNG file would hold; text; resolution."""

    gamma: bytes | None = None
    chromaticity: bytes | None = None
    srgb: bytes | None = None
    cicp: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    text: tuple[Text, ...] = ()
    resolution: Resolution | None = None


class Palette(NamedTuple):
    """What an image's indices stand for, in the forms that Pillow tells apart."""

    mode: str  # "P", "PA" (the indices have an alpha channel beside them) or "1"
    entry_mode: str  # "RGB" or "RGBA"
    entries: bytes
    transparency: int | bytes | None = None  # the one transparent index, or the first entries' alphas


BILEVEL = Palette("1", "RGB", bytes([0, 0, 0, 255, 255, 255]))


class Records(NamedTuple):
    """All that a header holds beyond version 1."""

    windows: tuple[tuple[int, int], ...] = ()  # of the channels after the first, if they have their own
    outliers: bytes | None = None  # the 16-bit samples outside their windows, coded
    palette: Palette | None = None
    metadata: Metadata = Metadata()
    shift: Shift | None = None
    grid: Grid | None = None
    labels: str | None = None  # the type of the samples, if they are labels
    nodata: NoData | None = None
    missing: bytes | None = None  # which samples of a lossy image have no data, coded

    @property
    def stated_dtypes(self) -> set[str]:
        """The sample types that the records state. A sound file has at most one."""
        dtypes = {record.dtype for record in (self.shift, self.grid, self.nodata) if record}
        return dtypes | {self.labels} if self.labels else dtypes

    @property
    def takes_mask(self) -> bool:
        """Whether each tile may have a mask of the samples that have no data."""
        return bool(self.nodata) and not (self.grid or self.palette or self.labels)


NO_RECORDS = Records()


class _Kind(NamedTuple):
    name: str
    shortest: int
    longest: int
    may_deflate: bool = False


_RESOLUTION = struct.Struct("<ddB")

# In the order of their numbers, which is also that of the fields above.
_KINDS = (
    _Kind("table of windows", 2, 150),
    _Kind("record of outliers", 1, 1 << 35),
    _Kind("palette", 1, 1300, True),
    _Kind("gAMA chunk", 4, 4),
    _Kind("cHRM chunk", 32, 32),
    _Kind("sRGB chunk", 1, 1),
    _Kind("cICP chunk", 4, 4),
    _Kind("EXIF block", 1, MAX_METADATA, True),
    _Kind("XMP packet", 1, MAX_METADATA, True),
    _Kind("text", 6, MAX_METADATA, True),
    _Kind("resolution", _RESOLUTION.size, _RESOLUTION.size),
    _Kind("shift", 9, 9),
    _Kind("grid of values", 36, 44 + 8 * MOST_LISTED, True),
    _Kind("mark of labels", 1, 1),
    _Kind("no-data value", 9, 9),
    _Kind("no-data mask", 1, 1 << 35),
)
_NUMBER, _DEFLATED, _MORE = 0x3F, 0x40, 0x80

# The first byte of a palette.
_ALPHA_CHANNEL, _RGBA_ENTRIES, _ONE_TRANSPARENT, _ALPHAS, _BILEVEL = 1, 2, 4, 8, 16


def lowest_version(records: Records) -> int:
    """The first version of the format that has all these records."""
    if records.labels or records.nodata:
        return 4
    if records.metadata.text or records.metadata.resolution or records.shift or records.grid:
        return 3
    return 1 if records == NO_RECORDS else 2


def pack(records: Records) -> bytes:
    """The records that are present, in order."""
    windows = varints(*(end for window in records.windows for end in window))
    palette = records.palette and _pack_palette(records.palette)
    shift, grid = records.shift and pack_shift(records.shift), records.grid and pack_grid(records.grid)
    labels = records.labels and pack_labels(records.labels)
    nodata = records.nodata and pack_no_data(records.nodata)
    metadata = _pack_metadata(records.metadata)
    fields = (
        windows,
        records.outliers,
        palette,
        *metadata,
        shift,
        grid,
        labels or None,
        nodata,
        records.missing,
    )
    present = [(number, data) for number, data in enumerate(fields) if data]
    packed = []
    for number, data in present:
        kind, first = _KINDS[number], number | _MORE * (number != present[-1][0])
        if len(data) > kind.longest:
            raise ValueError(f"the {kind.name} has {len(data)} bytes; at most {kind.longest} fit")
        if kind.may_deflate and len(deflated := zlib.compress(data, 9)) < len(data):
            first, data = first | _DEFLATED, deflated
        packed += [bytes([first]), varints(len(data)), data]
    return b"".join(packed)


def unpack(reader: Reader, channels: int, deep: bool) -> Records:
    """Read and check the records of an image with these ``channels``, which is ``deep`` if of 16 bits."""
    fields: list[bytes | None] = [None] * len(_KINDS)
    first, previous = _MORE, -1
    while first & _MORE:
        first = reader.byte()
        number = first & _NUMBER
        if number >= len(_KINDS):
            raise FormatError(f"unknown record {number}: the file needs a newer torchfractal")
        kind, data = _KINDS[number], reader.take(reader.varint())
        if number <= previous:
            raise FormatError(f"the {kind.name} is repeated or out of order")
        if first & _DEFLATED:
            if not kind.may_deflate:
                raise FormatError(f"the {kind.name} is damaged: it is marked as deflated")
            data = inflate(data, kind.longest, kind.name)
        if not kind.shortest <= len(data) <= kind.longest:
            raise FormatError(f"the {kind.name} is damaged: it cannot have {len(data)} bytes")
        fields[number], previous = data, number
    windows, outliers, palette, *metadata, shift, grid, labels, nodata, missing = fields
    if (grid and (deep or palette or shift)) or (shift and palette):
        raise FormatError("the file states more than one meaning for its samples")
    if palette and deep:
        raise FormatError("the file states a palette for a 16-bit image")
    if (windows or outliers) and not deep:
        raise FormatError("the file states windows or outliers for an 8-bit image")
    records = Records(
        _unpack_windows(Reader(windows), channels) if windows else (),
        outliers,
        _unpack_palette(Reader(palette), channels) if palette else None,
        _unpack_metadata(*metadata),
        unpack_shift(shift, deep) if shift else None,
        unpack_grid(Reader(grid)) if grid else None,
        unpack_labels(labels) if labels else None,
        unpack_no_data(nodata) if nodata else None,
        missing,
    )
    _check_sample_type(records, deep)
    return records


def _check_sample_type(records: Records, deep: bool) -> None:
    """Refuse labels or a no-data value whose type the rest of the file cannot give."""
    if records.missing and not records.takes_mask:
        raise FormatError("the file states a no-data mask that its samples cannot have")
    dtypes = records.stated_dtypes | ({"uint8"} if records.palette else set())
    if len(dtypes) > 1:
        raise FormatError("the file states more than one type for its samples")
    for dtype in () if records.grid else dtypes:
        is_float = "float" in dtype
        if (is_float and (deep or records.labels)) or (deep and DTYPES[dtype] == 1):
            raise FormatError(f"the file is damaged: {16 if deep else 8} bits cannot give {dtype}")
        if dtype == "uint16" and not (deep or records.labels):
            raise FormatError("the file is damaged: 8 bits cannot give uint16")


def read_window(reader: Reader) -> tuple[int, int]:
    """The two 16-bit values that a method sees as 0 and 255."""
    low, high = reader.varint(), reader.varint()
    if not low < high <= 65535:
        raise FormatError(f"the file states an impossible 16-bit range, {low} to {high}")
    return low, high


def _unpack_windows(reader: Reader, channels: int) -> tuple[tuple[int, int], ...]:
    windows = tuple(read_window(reader) for _ in range(channels - 1))
    if reader.rest():
        raise FormatError(f"the table of windows is too long for {channels} channels")
    return windows


def _pack_metadata(metadata: Metadata) -> list[bytes | None]:
    *as_bytes, text, resolution = metadata
    return [
        *as_bytes,
        _pack_text(text) if text else None,
        _RESOLUTION.pack(*resolution) if resolution else None,
    ]


def _unpack_metadata(*fields: bytes | None) -> Metadata:
    gamma, chromaticity, srgb, cicp, exif, xmp, text, resolution = fields
    return Metadata(
        gamma,
        chromaticity,
        srgb,
        cicp,
        exif,
        xmp,
        _unpack_text(Reader(text)) if text else (),
        _unpack_resolution(resolution) if resolution else None,
    )


def _pack_text(entries: tuple[Text, ...]) -> bytes:
    if len(entries) > MAX_TEXTS:
        raise ValueError(f"the text has {len(entries)} entries; at most {MAX_TEXTS} fit")
    strings = (string.encode() for entry in entries for string in entry)
    return varints(len(entries)) + b"".join(varints(len(string)) + string for string in strings)


def _unpack_text(reader: Reader) -> tuple[Text, ...]:
    if not 0 < (count := reader.varint()) <= MAX_TEXTS:
        raise FormatError(f"the text is damaged: it cannot have {count} entries")
    try:
        entries = [Text(*(reader.take(reader.varint()).decode() for _ in Text._fields)) for _ in range(count)]
    except UnicodeDecodeError:
        raise FormatError("the text is damaged: it is not UTF-8") from None
    if not all(entry.is_valid for entry in entries):
        raise FormatError("the text is damaged: it has an impossible keyword or language")
    if reader.rest():
        raise FormatError("the text is damaged: it is too long")
    return tuple(entries)


def _unpack_resolution(data: bytes) -> Resolution:
    x, y, unit = _RESOLUTION.unpack(data)
    resolution = Resolution(x, y, per_inch=unit == 1)
    if unit > 1 or not resolution.is_valid:
        raise FormatError(f"the resolution is damaged: it cannot be {x:g} by {y:g} in unit {unit}")
    return resolution


def _pack_palette(palette: Palette) -> bytes:
    if palette.mode == "1":
        return bytes([_BILEVEL])
    form = _ALPHA_CHANNEL * (palette.mode == "PA") | _RGBA_ENTRIES * (palette.entry_mode == "RGBA")
    alphas = b""
    if isinstance(palette.transparency, int):
        form, alphas = form | _ONE_TRANSPARENT, bytes([palette.transparency])
    elif palette.transparency is not None:
        form, alphas = form | _ALPHAS, palette.transparency
    count = len(palette.entries) // len(palette.entry_mode)
    return bytes([form]) + varints(count) + palette.entries + alphas


def _unpack_palette(reader: Reader, channels: int) -> Palette:
    form = reader.byte()
    if form == _BILEVEL and channels == 1 and not reader.rest():
        return BILEVEL
    if form >= _ONE_TRANSPARENT | _ALPHAS or channels not in ((4,) if form else (1, 3)):
        raise FormatError(f"the palette is damaged: form {form:#04x} cannot give {channels} channels")
    entry_mode, count = "RGBA" if form & _RGBA_ENTRIES else "RGB", reader.varint()
    if count > 256:
        raise FormatError(f"the palette is damaged: it has {count} entries, and at most 256 fit")
    entries = reader.take(count * len(entry_mode))
    transparency: int | bytes | None = None
    if form & _ONE_TRANSPARENT:
        transparency = reader.byte()
    elif form & _ALPHAS:
        transparency = reader.rest()
    if reader.rest() or (isinstance(transparency, bytes) and len(transparency) > 256):
        raise FormatError("the palette is damaged: it is too long")
    return Palette("PA" if form & _ALPHA_CHANNEL else "P", entry_mode, entries, transparency)
