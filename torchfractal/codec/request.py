"""One call of ``decode``: its arguments, checked once, and the opening of each file that it names."""

import os
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchfractal._support.errors import check_flag, check_integer
from torchfractal._support.files import InputFile, Readable, read_file
from torchfractal.codec.code import FractalCode, check_max_pixels, file_of, read_lazily
from torchfractal.codec.file import File
from torchfractal.codec.samples import UNSIGNED
from torchfractal.images.picture import to_unit
from torchfractal.images.view import View
from torchfractal.io.inputs import Device, ImageLike, as_picture, resolve_device

Source: TypeAlias = FractalCode | bytes | bytearray | memoryview | InputFile


class Request(NamedTuple):
    """The arguments of ``decode`` beside the file."""

    view: View
    device: Device = None
    dtype: torch.dtype | None = None
    start: Tensor | None = None  # [C, h, w] in [0, 1]
    passes: int | None = None
    max_pixels: int | None = None
    indices: bool = False

    @classmethod
    def of(
        cls,
        view: View,
        device: Device,
        dtype: torch.dtype | None,
        start: ImageLike | None,
        passes: int | None,
        max_pixels: int | None,
        indices: bool = False,
    ) -> "Request":
        """A caller's arguments, checked as far as they can be without the file."""
        if dtype is not None and not (isinstance(dtype, torch.dtype) and not dtype.is_complex):
            raise _dtype_error(dtype)
        return cls(
            view,
            device,
            dtype,
            None if start is None else _start_image(start),
            None if passes is None else check_integer("passes", passes, 1, 10_000),
            check_max_pixels(max_pixels),
            check_flag("indices", indices),
        )

    def open(self, source: Source) -> File:
        """The file that ``source`` holds, once it is known that this request can be met from it."""
        file = file_of(code_in(source, self.view))
        if self.dtype is not None:
            _check_dtype(self.dtype, file.dtype)
        self.view.check_inside(*file.shape[1:])
        file.check_size(self.max_pixels, self.view)
        return file

    def device_for(self, file: File) -> torch.device:
        """The device that was asked for, or else the file's own."""
        return resolve_device(self.device, file.device)

    def start_for(self, file: File, device: torch.device) -> Tensor | None:
        """The start on the 0–255 scale, if there is one and the file's coder can take it."""
        if self.start is None or not file.coder.iterates:
            return None
        if len(self.start) not in (1, channels := file.header.shape[0]):
            raise ValueError(f"start must have 1 or {channels} channels like the code, got {len(self.start)}")
        return (self.start[:1] if file.header.records.palette else self.start).to(device) * 255


def code_in(source: Source, view: View) -> FractalCode:
    """A source as a code, of which only the header is parsed. For a crop, tiles are read when needed."""
    if isinstance(source, FractalCode):
        return source
    if isinstance(source, (bytes, bytearray, memoryview)):
        return FractalCode(bytes(source))
    if isinstance(source, str | os.PathLike | Readable):
        return FractalCode(read_lazily(source) if view.crop else read_file(source))
    raise TypeError(
        "expected a FractalCode, bytes, a path, a binary file object or a list of them, "
        f"got {type(source).__name__}"
    )


def _check_dtype(wanted: torch.dtype, stored: torch.dtype) -> None:
    if wanted == stored or wanted.is_floating_point:
        return
    if stored not in UNSIGNED:
        raise TypeError(
            f"the file holds {stored} values, which cannot be rescaled; dtype must be that or a float type, "
            f"got {wanted}"
        )
    if wanted not in UNSIGNED:
        raise _dtype_error(wanted)


def _dtype_error(dtype: object) -> TypeError:
    return TypeError(f"dtype must be torch.uint8, torch.uint16 or a torch float type, got {dtype!r}")


def _start_image(start: ImageLike) -> Tensor:
    pixels = as_picture(start).pixels
    if isinstance(start, Tensor) and start.requires_grad:
        return start.to(torch.float32).reshape(pixels.shape)  # checked above, but still attached to its graph
    return to_unit(pixels)
