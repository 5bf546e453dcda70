"""Sample mappings: how an image's samples relate to the numbers that its payload coder holds.

A new sample type is a subclass of ``Mapping``. ``mapping_of`` finds it from a file's header, which
``batch.prepare`` fills in for a picture. What the header must say of it is a record in ``bitstream.records``.
"""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal.bitstream.container import Header
from torchfractal.bitstream.records import Palette
from torchfractal.bitstream.sample_types import Shift
from torchfractal.images.levels import Depth, cast, depth_of, to_levels, to_values
from torchfractal.images.no_data import has_value, with_no_data
from torchfractal.images.outliers import Outliers
from torchfractal.images.palette import colours
from torchfractal.images.picture import Indexed, Shape
from torchfractal.images.signed import unshifted
from torchfractal.images.view import Scale, View
from torchfractal.images.windows import Window
from torchfractal.ops.strips import extremes

UNSIGNED = torch.uint8, torch.uint16


class Packed(NamedTuple):
    """An image, or a part of one, in the form that its payload coder takes and draws."""

    numbers: Tensor  # [C, h, w] levels from 0 to 255, or measurements as they are
    outliers: Outliers | None = None  # of a 16-bit image, at the coded size
    scale: Scale = 1  # of the numbers, against the coded size
    missing: Tensor | None = None  # [C, h, w] bool: where a lossy image has no data


class Blending(Enum):
    """What resizing may do with neighbouring samples."""

    NEVER = auto()  # They name things, so each new pixel takes one of them.
    FILTER = auto()  # They are shades.
    AVERAGE = auto()  # They are measurements, among which a no-data value must not count.


class Mapping(ABC):
    """Turns samples into a coder's numbers and back. Between ``unpack`` and ``cast`` they can be resized."""

    peak = 255  # the largest value that ``unpack`` stands for, if they are shades
    windows: tuple[Window, ...] = ()  # of a 16-bit image
    nodata: float | None = None  # the value that the file states, among what ``unpack`` gives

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

    def check_dtype(self, wanted: torch.dtype, stored: torch.dtype) -> None:
        """Refuse a dtype that ``cast`` cannot give for an image of the ``stored`` one."""
        if wanted == stored or wanted.is_floating_point:
            return
        if stored not in UNSIGNED:
            raise TypeError(
                f"the file holds {stored} values, which cannot be rescaled; dtype must be that or a float "
                f"type, got {wanted}"
            )
        if wanted not in UNSIGNED:
            raise dtype_error(wanted)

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

    def pack(self, samples: Tensor, device: torch.device) -> Packed:
        return self.unsigned.pack(samples, device)  # A picture's samples are shifted already.

    def unpack(self, packed: Packed, dtype: torch.dtype | None) -> Tensor:
        return self.unsigned.unpack(packed, dtype)

    def cast(self, values: Tensor, dtype: torch.dtype | None) -> Tensor:
        unit = torch.promote_types(dtype, torch.float32) if dtype and dtype.is_floating_point else None
        return unshifted(self.unsigned.cast(values, unit), self.shift, dtype)


class Paletted(Mapping):
    """Colours, of which the coder holds the indices in a palette."""

    def __init__(self, palette: Palette, channels: int, has_no_data: bool = False) -> None:
        self.palette, self.channels, self.has_no_data = palette, channels, has_no_data

    def coded_shape(self, shape: Shape) -> Shape:
        return 2 if self.palette.mode == "PA" else 1, *shape[1:]

    def unpack(self, packed: Packed, dtype: torch.dtype | None) -> Tensor:
        return colours(Indexed(BYTES.cast(packed.numbers, None), self.palette), self.channels)

    def blending(self, view: View, dtype: torch.dtype | None) -> Blending:
        """A ``size`` blends the colours, as it does any picture's. A ``scale`` keeps to the palette."""
        return Blending.FILTER if view.size and not self.has_no_data else Blending.NEVER

    def as_labels(self, channels: int, is_lossless: bool) -> Mapping:
        return Labels(BYTES, channels=1)


class Measured(Mapping):
    """Measurements, which their coder draws as they are, and which are averaged without no-data values."""

    def __init__(self, dtype: torch.dtype, nodata: float | None) -> None:
        self.dtype, self.nodata = dtype, nodata

    def pack(self, samples: Tensor, device: torch.device) -> Packed:
        return Packed(samples.cpu())  # Only there does every dtype work.

    def unpack(self, packed: Packed, dtype: torch.dtype | None) -> Tensor:
        return packed.numbers

    def cast(self, values: Tensor, dtype: torch.dtype | None) -> Tensor:
        """uint8 and uint16 samples are rescaled to the requested dtype; other types keep their values."""
        if dtype is None or dtype == self.dtype:
            return values
        samples = self._converted(values, dtype)
        if self.nodata is None:
            return samples
        # A coarser type has fewer values, so a valid sample could land on the no-data value.
        marker = torch.tensor([[[self.nodata]]], dtype=values.dtype, device="cpu")
        return with_no_data(samples, has_value(values, self.nodata), self._converted(marker, dtype).item())

    def blending(self, view: View, dtype: torch.dtype | None) -> Blending:
        return Blending.NEVER if (dtype or self.dtype) == torch.bool else Blending.AVERAGE

    def as_labels(self, channels: int, is_lossless: bool) -> Mapping:
        return Labels(self) if channels == 1 and not self.dtype.is_floating_point else self

    def _converted(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        return (
            cast(values, torch.iinfo(self.dtype).max, dtype) if self.dtype in UNSIGNED else values.to(dtype)
        )


class Masked(Measured):
    """A picture with a no-data value. If it is coded with loss, a mask puts that value back in its places."""

    def __init__(self, stored: Mapping, dtype: torch.dtype, nodata: float) -> None:
        super().__init__(dtype, nodata)
        self.stored, self.windows = stored, stored.windows

    def pack(self, samples: Tensor, device: torch.device) -> Packed:
        return self.stored.pack(samples, device)

    def unpack(self, packed: Packed, dtype: torch.dtype | None) -> Tensor:
        samples = self.stored.cast(self.stored.unpack(packed, None), None)
        if self.dtype.itemsize > 2 and self.dtype != torch.float32:
            samples = samples.cpu()  # These types are averaged in float64, which MPS lacks.
        if self.dtype.is_floating_point:
            samples = samples / 255
        elif self.dtype == torch.int8:  # Of the types that the samples come in, only uint8 can overshoot.
            samples = samples.clamp(max=127)
        samples = samples.to(self.dtype)
        if packed.missing is None or self.nodata is None:
            return samples
        return with_no_data(samples, packed.missing.to(samples.device), self.nodata)

    def as_labels(self, channels: int, is_lossless: bool) -> Mapping:
        return Labels(self) if channels == 1 and is_lossless else self


class Labels(Mapping):
    """The ``stored`` samples of a mask as class numbers, which are neither blended nor rescaled.

    It gives the first ``channels`` of them, and by default in ``dtype``.
    """

    def __init__(
        self, stored: Mapping, channels: int | None = None, dtype: torch.dtype | None = None
    ) -> None:
        self.stored, self.channels, self.dtype, self.windows = stored, channels, dtype, stored.windows

    def coded_shape(self, shape: Shape) -> Shape:
        return self.stored.coded_shape(shape)

    def pack(self, samples: Tensor, device: torch.device) -> Packed:
        return self.stored.pack(samples, device)

    def unpack(self, packed: Packed, dtype: torch.dtype | None) -> Tensor:
        samples = self.stored.cast(self.stored.unpack(packed, None), None)[: self.channels]
        return samples.to(self.dtype or samples.dtype)

    def cast(self, values: Tensor, dtype: torch.dtype | None) -> Tensor:
        if dtype is None or dtype == values.dtype:
            return values
        samples = values.to(dtype)
        # Casting back finds what is rounded or cut off, but not a sign that has turned into a large number.
        back = samples.to(values.dtype)
        is_same = torch.equal(back.nan_to_num(), values.nan_to_num())
        if not is_same or (extremes(values)[0] < 0) != (extremes(samples)[0] < 0):
            low, high = extremes(values)
            raise ValueError(
                f"dtype={dtype} cannot hold all these labels, which run from {low:g} to {high:g}; "
                "ask for a wider type, or for none"
            )
        return samples

    def check_dtype(self, wanted: torch.dtype, stored: torch.dtype) -> None:
        """Any dtype will do, if the values fit. ``cast`` finds that out."""

    def rounds_to_bytes(self, dtype: torch.dtype | None) -> bool:
        return self.stored.rounds_to_bytes(None)

    def blending(self, view: View, dtype: torch.dtype | None) -> Blending:
        return Blending.NEVER

    def as_labels(self, channels: int, is_lossless: bool) -> Mapping:
        return self.stored.as_labels(channels, True) if isinstance(self.stored, Paletted) else self


def mapping_of(header: Header) -> Mapping:
    """The mapping that a file states."""
    records, dtype = header.records, getattr(torch, header.dtype)
    mapping: Mapping
    if records.grid:
        mapping = Measured(dtype, records.nodata.value if records.nodata else None)
    elif records.palette:
        mapping = Paletted(records.palette, header.shape[0], records.nodata is not None)
    else:
        mapping = Windowed((header.window, *records.windows)) if header.window else BYTES
        mapping = Signed(mapping, records.shift) if records.shift else mapping
        if records.nodata and records.takes_mask:
            mapping = Masked(mapping, dtype, records.nodata.value)
    return Labels(mapping, dtype=dtype) if records.labels else mapping


def dtype_error(dtype: object) -> TypeError:
    """The error for a ``dtype`` that no picture can be decoded as."""
    return TypeError(f"dtype must be torch.uint8, torch.uint16 or a torch float type, got {dtype!r}")
