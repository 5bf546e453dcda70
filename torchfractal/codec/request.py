"""One call of ``decode``: its arguments, checked once, and the opening of each file that it names."""

import os
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchfractal._support.errors import check_flag, check_integer
from torchfractal._support.files import InputFile, Readable, read_file
from torchfractal.codec.code import FractalCode, check_max_pixels, file_of, opened, read_lazily
from torchfractal.codec.file import File
from torchfractal.codec.samples import dtype_error
from torchfractal.images.modes import Mode, check_mode
from torchfractal.images.picture import to_unit
from torchfractal.images.view import Interpolation, Rectangle, View, check_interpolation
from torchfractal.io.inputs import Device, ImageLike, as_picture, contents_of, resolve_device

Source: TypeAlias = FractalCode | bytes | bytearray | memoryview | Tensor | InputFile


class Request(NamedTuple):
    """The arguments of ``decode`` beside the file."""

    view: View
    device: Device = None
    dtype: torch.dtype | None = None
    start: Tensor | None = None  # [C, h, w] in [0, 1]
    passes: int | None = None
    max_pixels: int | None = None
    indices: bool = False
    mode: Mode | None = None
    interpolation: Interpolation | None = None
    part: Rectangle | None = None  # of the resized image; where that saves time, no more is given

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
        mode: object = None,
        interpolation: object = None,
    ) -> "Request":
        """A caller's arguments, checked as far as they can be without the file."""
        if dtype is not None and not (isinstance(dtype, torch.dtype) and not dtype.is_complex):
            raise dtype_error(dtype)
        return cls(
            view,
            device,
            dtype,
            None if start is None else _start_image(start),
            None if passes is None else check_integer("passes", passes, 1, 10_000),
            check_max_pixels(max_pixels),
            check_flag("indices", indices),
            check_mode(mode),
            None if interpolation is None else check_interpolation(interpolation),
        )

    def open(self, source: Source) -> File:
        """The file that ``source`` holds, once it is known that this request can be met from it."""
        file = file_of(code_in(source, self.view, self.max_pixels))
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


def code_in(source: Source, view: View, max_pixels: int | None) -> FractalCode:
    """A source as a code, of which only the header is parsed. For a crop, tiles are read when needed."""
    if isinstance(source, FractalCode):
        return source
    if (data := contents_of(source)) is not None:
        return opened(data, max_pixels, cropped=bool(view.crop))
    if isinstance(source, str | os.PathLike | Readable):
        return opened(
            read_lazily(source) if view.crop else read_file(source), max_pixels, cropped=bool(view.crop)
        )
    raise TypeError(
        "expected a FractalCode, a file's bytes (a tensor of them is 1-D uint8), a path, a binary file "
        f"object or a list of them, got {type(source).__name__}"
    )


def _start_image(start: ImageLike) -> Tensor:
    pixels = as_picture(start).pixels
    if isinstance(start, Tensor) and start.requires_grad:
        return start.to(torch.float32).reshape(pixels.shape)  # checked above, but still attached to its graph
    return to_unit(pixels)
