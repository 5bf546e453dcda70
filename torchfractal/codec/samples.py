"""Sample mappings: how an image's samples relate to the numbers that its payload coder holds.

A new sample type is a subclass of ``Mapping``. ``mapping_of`` finds it from a file's header, and
``batch.prepare`` from a picture. What the header must say of it is a record in ``bitstream.records``.
"""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfractal._support.errors import FormatError
from torchfractal.bitstream.container import Header
from torchfractal.bitstream.records import Palette
from torchfractal.bitstream.sample_types import Grid, Shift
from torchfractal.images.levels import ALL_VALUES, Depth, cast, depth_of, from_levels, to_levels, to_values
from torchfractal.images.outliers import Outliers
from torchfractal.images.palette import colours
from torchfractal.images.picture import Indexed, Shape
from torchfractal.images.signed import unshifted
from torchfractal.images.view import Scale, View
from torchfractal.images.windows import Window
from torchfractal.methods import lossless

UNSIGNED = torch.uint8, torch.uint16


class Packed(NamedTuple):
    """An image, or a part of one, in the form that its payload coder takes and draws."""

    numbers: Tensor  # [C, h, w] levels from 0 to 255, or measurements as they are
    outliers: Outliers | None = None  # of a 16-bit image, at the coded size
    scale: Scale = 1  # of the numbers, against the coded size


class Blending(Enum):
    """What resizing may do with neighbouring samples."""

    NEVER = auto()  # They name things, so each new pixel takes one of them.
    FILTER = auto()  # They are shades.
    AVERAGE = auto()  # They are measurements, among which a no-data value must not count.


class Mapping(ABC):
    """Turns samples into a coder's numbers and back. Between ``unpack`` and ``cast`` they can be resized."""

    peak = 255  # the largest value that ``unpack`` stands for, if they are shades
    windows: tuple[Window, ...] = ()  # of a 16-bit image

    def stated_in(self, header: Header) -> Header:
        """The header with the fields from which ``mapping_of`` finds this mapping."""
        return header

    def coded_shape(self, shape: Shape) -> Shape:
        """The shape that the coder holds, for an image of this ``shape``."""
        return shape

    def pack(self, samples: Tensor, device: torch.device) -> Packed:
        """The numbers for a picture's ``samples`` ``[C, H, W]``."""
        return Packed(to_levels(samples.to(device).contiguous(), None))

    @abstractmethod
    def unpack(self, packed: Packed, dtype: torch.dtype | None) -> Tensor:
        """The values ``[C, h, w]`` that some numbers stand for, on their way to ``dtype``."""

    def cast(self, values: Tensor, dtype: torch.dtype | None) -> Tensor:
        """Unpacked values as samples of ``dtype``, or by default of the image's own."""
        return cast(values, self.peak, dtype)

    def rounds_to_bytes(self, dtype: torch.dtype | None) -> bool:
        """Whether samples of this dtype are just the numbers as uint8, so that a kernel may round early."""
        return False

    def blending(self, view: View, dtype: torch.dtype | None) -> Blending:
        """What resizing to this view may do."""
        return Blending.FILTER

    def as_labels(self, channels: int, is_lossless: bool) -> "Mapping":
        """The mapping for ``decode(indices=True)``, which is this one unless the image can be a mask."""
        return Labels(self) if channels == 1 and is_lossless else self


class Bytes(Mapping):
    """8-bit samples, or floats in [0, 1], which are levels as they are."""

    def unpack(self, packed: Packed, dtype: torch.dtype | None) -> Tensor:
        return packed.numbers

    def rounds_to_bytes(self, dtype: torch.dtype | None) -> bool:
        return dtype is None or dtype is torch.uint8


BYTES = Bytes()


class Windowed(Mapping):
    """16-bit samples. The levels span a window of their values, and samples outside it are stored apart."""

    peak = 65535

    def __init__(self, windows: tuple[Window, ...]) -> None:
        self.windows = windows

    def stated_in(self, header: Header) -> Header:
        records = header.records._replace(windows=self.windows[1:])
        return header._replace(window=self.windows[0], records=records)

    def pack(self, samples: Tensor, device: torch.device) -> Packed:
        samples = samples.to(device).contiguous()
        depth = depth_of(samples, self.windows)
        return Packed(to_levels(samples, depth), depth and depth.outliers)

    def unpack(self, packed: Packed, dtype: torch.dtype | None) -> Tensor:
        return to_values(packed.numbers, Depth(self.windows, packed.outliers), packed.scale)


class Signed(Mapping):
    """Integers of which some are negative. They are shifted into the range of an ``unsigned`` mapping."""

    def __init__(self, unsigned: Mapping, shift: Shift) -> None:
        self.unsigned, self.shift, self.peak, self.windows = unsigned, shift, unsigned.peak, unsigned.windows

    def stated_in(self, header: Header) -> Header:
        return self.unsigned.stated_in(header._replace(records=header.records._replace(shift=self.shift)))

    def pack(self, samples: Tensor, device: torch.device) -> Packed:
        return self.unsigned.pack(samples, device)  # A picture's samples are shifted already.

    def unpack(self, packed: Packed, dtype: torch.dtype | None) -> Tensor:
        return self.unsigned.unpack(packed, dtype)

    def cast(self, values: Tensor, dtype: torch.dtype | None) -> Tensor:
        unit = torch.promote_types(dtype, torch.float32) if dtype and dtype.is_floating_point else None
        return unshifted(self.unsigned.cast(values, unit), self.shift, dtype)


class Paletted(Mapping):
    """Colours, of which the coder holds the indices in a palette."""

    def __init__(self, palette: Palette, channels: int) -> None:
        self.palette, self.channels = palette, channels

    def stated_in(self, header: Header) -> Header:
        return header._replace(records=header.records._replace(palette=self.palette))

    def coded_shape(self, shape: Shape) -> Shape:
        return 2 if self.palette.mode == "PA" else 1, *shape[1:]

    def unpack(self, packed: Packed, dtype: torch.dtype | None) -> Tensor:
        return colours(Indexed(BYTES.cast(packed.numbers, None), self.palette), self.channels)

    def blending(self, view: View, dtype: torch.dtype | None) -> Blending:
        """A ``size`` blends the colours, as it does any picture's. A ``scale`` keeps to the palette."""
        return Blending.FILTER if view.size else Blending.NEVER

    def as_labels(self, channels: int, is_lossless: bool) -> Mapping:
        return Labels(BYTES, channels=1)


class Gridded(Mapping):
    """Measurements of any type and range. Their coder rounds them to a grid of values, and draws those."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.dtype: torch.dtype = getattr(torch, grid.dtype)

    def stated_in(self, header: Header) -> Header:
        return header._replace(records=header.records._replace(grid=self.grid))

    def pack(self, samples: Tensor, device: torch.device) -> Packed:
        return Packed(samples.cpu())  # Only there does every dtype work.

    def unpack(self, packed: Packed, dtype: torch.dtype | None) -> Tensor:
        """uint8 and uint16 samples are rescaled to the requested dtype; other types keep their values."""
        if self.dtype not in UNSIGNED or dtype in (None, self.dtype):
            return packed.numbers
        depth = ALL_VALUES if self.dtype == torch.uint16 else None
        return from_levels(to_levels(packed.numbers, depth), depth, dtype)

    def cast(self, values: Tensor, dtype: torch.dtype | None) -> Tensor:
        return values.to(dtype or self.dtype)

    def blending(self, view: View, dtype: torch.dtype | None) -> Blending:
        return Blending.NEVER if (dtype or self.dtype) == torch.bool else Blending.AVERAGE

    def as_labels(self, channels: int, is_lossless: bool) -> Mapping:
        return Labels(self) if channels == 1 and not self.dtype.is_floating_point else self


class Labels(Mapping):
    """The ``stored`` samples of a mask as class numbers, which are neither blended nor rescaled."""

    def __init__(self, stored: Mapping, channels: int | None = None) -> None:
        self.stored, self.channels = stored, channels

    def unpack(self, packed: Packed, dtype: torch.dtype | None) -> Tensor:
        return self.stored.cast(self.stored.unpack(packed, None), None)[: self.channels]

    def cast(self, values: Tensor, dtype: torch.dtype | None) -> Tensor:
        return values.to(dtype or values.dtype)

    def rounds_to_bytes(self, dtype: torch.dtype | None) -> bool:
        return self.stored.rounds_to_bytes(None)

    def blending(self, view: View, dtype: torch.dtype | None) -> Blending:
        return Blending.NEVER


def mapping_of(header: Header) -> Mapping:
    """The mapping that a file states."""
    records = header.records
    if records.grid:
        return Gridded(records.grid)
    if records.palette:
        return Paletted(records.palette, header.shape[0])
    unsigned = Windowed((header.window, *records.windows)) if header.window else BYTES
    return Signed(unsigned, records.shift) if records.shift else unsigned


def write_outliers(outliers: Outliers, windows: tuple[Window, ...]) -> bytes:
    """A 16-bit image's outliers as bytes: an image that is zero elsewhere, coded as exact pixels.

    Each is counted from the top of its window, modulo 2¹⁶: never zero, and small on a star's flank.
    """
    mask = outliers.mask.cpu().numpy()
    excess = (outliers.values.cpu().numpy() - _tops(windows)) * mask
    covered = np.logical_or.reduce(mask)
    for axis in (0, 1):
        covered = np.logical_or.reduceat(covered, np.arange(0, covered.shape[axis], lossless.CELL), axis)
    return lossless.write(excess, covered)[0]


def read_outliers(data: bytes, shape: Shape, windows: tuple[Window, ...]) -> Outliers:
    """Undo ``write_outliers``, or raise ``FormatError``."""
    try:
        excess, _ = lossless.read(data, shape, np.uint16)
    except ValueError as error:
        raise FormatError(f"the record of outliers cannot be read: {error}") from None
    return Outliers(torch.from_numpy(excess != 0), torch.from_numpy(excess + _tops(windows)))


def _tops(windows: tuple[Window, ...]) -> NDArray[np.uint16]:
    return np.array([high for _, high in windows], np.uint16)[:, None, None]
