"""One call of ``decode``: its checked arguments, and the steps from a file to samples."""

import os
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchfractal._support.errors import check_flag, check_integer
from torchfractal._support.files import InputFile, Readable, read_file
from torchfractal.bitstream.sample_types import Shift
from torchfractal.codec.code import FractalCode, check_max_pixels, contents, naming, read_lazily
from torchfractal.codec.contents import Contents
from torchfractal.images.levels import ALL_VALUES, Depth, from_levels, to_levels
from torchfractal.images.palette import colours, nearest
from torchfractal.images.picture import Indexed, to_unit
from torchfractal.images.rasters import resized
from torchfractal.images.signed import unshifted
from torchfractal.images.view import View
from torchfractal.io.inputs import Device, ImageLike, as_picture, resolve_device
from torchfractal.maps.renderer import Renderer
from torchfractal.methods.adaptive import Adaptive, selection
from torchfractal.ops.precision import full_precision

Source: TypeAlias = FractalCode | bytes | bytearray | memoryview | InputFile

# A method's start may be close to its picture; one from the caller gets at least this many passes.
PASSES_FROM_ANYWHERE = 16

_BUFFERS = bytes, bytearray, memoryview
_UNSIGNED = torch.uint8, torch.uint16


class Request(NamedTuple):
    view: View
    device: Device
    dtype: torch.dtype | None = None
    start: Tensor | None = None  # [C, h, w] in [0, 1]
    passes: int | None = None
    max_pixels: int | None = None
    indices: bool = False
    unfiltered_step: float = 0  # for a tile: that of the view of the whole image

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

    def open(self, source: Source) -> Contents:
        """The file that ``source`` holds, if it has the crop and its picture is within the limit."""
        with naming(source):
            if isinstance(source, FractalCode):
                opened = contents(source)
            elif isinstance(source, _BUFFERS):
                opened = Contents(bytes(source))
            elif isinstance(source, str | os.PathLike | Readable):
                opened = Contents(read_lazily(source) if self.view.crop else read_file(source))
            else:
                raise TypeError(
                    "expected a FractalCode, bytes, a path, a binary file object or a list of them, "
                    f"got {type(source).__name__}"
                )
            self._check_dtype(opened.dtype)
            self.view.check_inside(*opened.shape[1:])
            opened.check_size(self.max_pixels, self.view)
        return opened

    def device_for(self, code: Contents) -> torch.device:
        return resolve_device(self.device, code.device)

    def decode(self, codes: Sequence[Contents]) -> list[Tensor]:
        """For codes of one ``kind``, without tiles."""
        if codes[0].grid:
            return list(map(self._of_measurements, codes))
        return self.samples(self.render(codes), codes)

    def render(self, codes: Sequence[Contents]) -> Tensor:
        """What the method draws: ``[N, C, h, w]`` on the 0–255 scale."""
        device = self.device_for(codes[0])
        with full_precision(device):
            renderer, start, count = self.prepare(codes, device)
            return renderer.render(start, count)

    def prepare(self, codes: Sequence[Contents], device: torch.device) -> tuple[Renderer, Tensor | None, int]:
        """The renderer of the codes, its start on the 0–255 scale, and its passes."""
        method, shape = codes[0].method, codes[0].shape
        symbols = method.read([code.payload for code in codes], shape) if codes[1:] else codes[0].symbols()
        # Labels are drawn at the coded size, since only whole pixels of them can be moved.
        view = View(self.view.crop) if self.has_labels(codes[0]) else self.view
        renderer = None
        if isinstance(method, Adaptive):
            coarsest = self.unfiltered_step or selection.unfiltered_step(view, *shape[1:])
            symbols = selection.without_filter(symbols, coarsest)
            if view.crop and self.start is None:  # A start is laid over the whole image.
                renderer = selection.crop_renderer(symbols, shape, view, self.passes, device)
        if renderer is None:
            with torch.no_grad():  # the file's quantizer is a constant here
                renderer = Renderer(method.system(symbols, shape, device), shape, view)
        if self.start is None:
            return renderer, None, self.passes or renderer.system.passes
        for code in codes:
            if len(self.start) not in (1, channels := code.header.shape[0]):
                raise ValueError(
                    f"start must have 1 or {channels} channels like the code, got {len(self.start)}"
                )
        first = self.start[:1] if codes[0].palette else self.start
        start = (first.to(device) * 255).expand(len(codes), shape[0], -1, -1)
        return renderer, start, self.passes or max(renderer.system.passes, PASSES_FROM_ANYWHERE)

    def samples(self, images: Tensor, codes: Sequence[Contents]) -> list[Tensor]:
        """What ``decode`` returns for the rendered ``images`` of the codes."""
        if codes[0].palette:
            return list(map(self._of_palette, images, codes))
        if self.has_labels(codes[0]):
            unscaled = self._replace(view=View(self.view.crop), dtype=None, indices=False)
            labels = unscaled.samples(images, codes)
            return [nearest(image, self.view).to(self.dtype or image.dtype) for image in labels]
        depths, shifts = [code.depth() for code in codes], [code.header.records.shift for code in codes]
        if any(shifts):
            return list(map(self.converted, images, depths, shifts))
        return from_levels(images, depths, self.dtype, self.view)

    def converted(self, levels: Tensor, depth: Depth | None, shift: Shift | None) -> Tensor:
        """One rendered ``[C, h, w]`` in the dtype and at the size that are wanted."""
        if shift is None:
            return from_levels(levels[None], [depth], self.dtype, self.view)[0]
        unit = None
        if self.dtype and self.dtype.is_floating_point:
            unit = torch.promote_types(self.dtype, torch.float32)
        return unshifted(from_levels(levels[None], [depth], unit, self.view)[0], shift, self.dtype)

    def measurements(self, code: Contents) -> Tensor:
        """The crop of a file's samples, on the CPU. Those that have a white get the dtype that is wanted."""
        samples = self.view.crop.cut(code.symbols()) if self.view.crop else code.symbols()
        if code.dtype not in _UNSIGNED or self.dtype in (None, code.dtype) or self.has_labels(code):
            return samples
        depth = ALL_VALUES if code.dtype == torch.uint16 else None
        return from_levels(to_levels(samples, depth)[None], [depth], self.dtype)[0]

    def labels(self, levels: Tensor) -> Tensor:
        """A palette image's rendered ``[C, H, W]`` as its indices, at the scale or size."""
        return nearest(from_levels(levels[None], [None], None)[0], self.view)

    def _check_dtype(self, stored: torch.dtype) -> None:
        if self.dtype is None or self.dtype == stored or self.dtype.is_floating_point:
            return
        if stored not in _UNSIGNED:
            raise TypeError(
                f"the file holds {stored} values, which have no white; dtype must be that or a float type, "
                f"got {self.dtype}"
            )
        if self.dtype not in _UNSIGNED:
            raise _dtype_error(self.dtype)

    def has_labels(self, code: Contents) -> bool:
        """Whether the samples are names of things, which must not blend."""
        if code.grid:
            return self.indices and code.shape[0] == 1 and not code.dtype.is_floating_point
        return bool(code.palette) or (self.indices and code.shape[0] == 1 and code.is_lossless())

    def _of_measurements(self, code: Contents) -> Tensor:
        """They are resized on the CPU, where every dtype works."""
        samples, size = self.measurements(code), self.view.output_size(*code.shape[1:])
        if self.has_labels(code):
            samples = nearest(samples, View(size=size))
        samples = resized(samples, size, self.dtype or code.dtype)
        # A copy, since the code may keep its samples.
        return samples.to(self.device_for(code), memory_format=torch.contiguous_format, copy=True)

    def _of_palette(self, levels: Tensor, code: Contents) -> Tensor:
        assert code.palette is not None
        if self.indices:
            return self.labels(levels)[:1].to(self.dtype or torch.uint8)
        # A size blends the colours, as it does any picture's.
        unsized = self._replace(view=self.view._replace(size=None))
        pixels = colours(Indexed(unsized.labels(levels), code.palette), code.header.shape[0])
        if self.dtype in (None, torch.uint8) and not self.view.size:
            return pixels
        return from_levels(pixels[None].float(), [None], self.dtype, View(size=self.view.size))[0]


def _dtype_error(dtype: object) -> TypeError:
    return TypeError(f"dtype must be torch.uint8, torch.uint16 or a torch float type, got {dtype!r}")


def _start_image(start: ImageLike) -> Tensor:
    pixels = as_picture(start).pixels
    if isinstance(start, Tensor) and start.requires_grad:
        return start.to(torch.float32).reshape(pixels.shape)  # checked above, but still attached to its graph
    return to_unit(pixels)
