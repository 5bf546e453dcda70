"""Payload coders: what turns a tile's numbers into bytes, and draws a region of them again.

A new coder of block maps is only a new ``Method``, which ``MapCoder`` serves. Any other kind of payload is a
subclass of ``PayloadCoder``, which ``coder_of`` finds from a file's header and ``batch.prepare`` from a
picture.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchfractal.bitstream.container import Header
from torchfractal.bitstream.sample_types import Grid
from torchfractal.images.levels import Spans
from torchfractal.images.picture import Shape
from torchfractal.images.view import View
from torchfractal.maps.renderer import Renderer
from torchfractal.methods import Adaptive, Method, measurements, with_settings
from torchfractal.methods.adaptive import drawing, inspection
from torchfractal.methods.adaptive.drawing import Rounding
from torchfractal.methods.adaptive.format import payload, tree
from torchfractal.methods.adaptive.format.limits import PASSES
from torchfractal.methods.adaptive.format.steps import step_size
from torchfractal.methods.target import Target
from torchfractal.ops.dispatch import compilable

# A method's start may be close to its picture; one from the caller gets at least this many passes.
_PASSES_FROM_ANYWHERE = 16


class Region(NamedTuple):
    """What a coder is asked to draw of one tile."""

    view: View  # a crop of the tile and a scale, but no size
    device: torch.device
    start: Tensor | None = None  # [1 or C, h, w] on the 0–255 scale: the image that the first pass reads
    passes: int | None = None
    unfiltered_step: float = 0  # the coarsest quantizer step whose artefacts a later reduction hides
    rounding: Rounding | None = None  # how the levels become uint8, which the coder may do on its way


class PayloadCoder(ABC):
    """Codes batches of tiles of one ``shape``, ``(C, H, W)``. What its *symbols* are is its own affair."""

    allows_tiles: ClassVar[bool] = True  # whether large images are split
    iterates: ClassVar[bool] = True  # whether it draws in passes from a start

    @abstractmethod
    def choose(self, images: Tensor, target: Target, spans: Sequence[Spans]) -> Any:
        """The symbols for the packed numbers ``[N, C, H, W]`` of some tiles."""

    @abstractmethod
    def write(self, symbols: Any, shape: Shape) -> list[bytes]:
        """The payload of each tile."""

    @abstractmethod
    def read(self, payloads: Sequence[bytes], shape: Shape) -> Any:
        """Undo ``write``, for payloads of one ``variant``, or raise ``FormatError``."""

    @abstractmethod
    def draw(self, symbols: Any, shape: Shape, region: Region) -> Sequence[Tensor]:
        """The numbers ``[C, h, w]`` in a region of each tile. They share no memory with the symbols."""

    @abstractmethod
    def canvas(self, shape: Shape, scale: Fraction | int = 1) -> tuple[int, int]:
        """The height and width that drawing at a ``scale`` takes memory for."""

    def read_lazily(self, payloads: Sequence[bytes], shape: Shape) -> Any:
        """``read`` for one ``draw``, which may then parse no more than its region needs."""
        return self.read(payloads, shape)

    def stated(self, method: Method[Any], payloads: Sequence[bytes]) -> Method[Any]:
        """The method to state in a file of these payloads: without a setting that only costs a version."""
        return method

    def each_pass(self, symbols: Any, shape: Shape, region: Region) -> Iterator[Sequence[Tensor]]:
        """What ``draw`` gives after each of its passes."""
        return iter([self.draw(symbols, shape, region)])

    def pass_count(self, region: Region, is_lossless: bool) -> int:
        """How many passes ``draw`` makes over the tiles of a file, if it ``allows_tiles``."""
        return 1

    def version(self, data: bytes) -> int:
        """The lowest version of the format that holds this coder's settings and a payload."""
        return 1

    def variant(self, data: bytes) -> Hashable:
        """What payloads must share to be read and drawn together."""
        return None

    def is_lossless(self, data: bytes) -> bool:
        """Whether a payload is wholly of exact pixels."""
        return False

    def exact_pixels(self, symbols: Any, shape: Shape) -> int:
        """How many pixels of one tile are coded without loss."""
        return 0

    def leaves(self, symbols: Any, shape: Shape) -> list[inspection.Leaves] | None:
        """The partition of one tile, if the coder can show one."""
        return None

    def largest_seam(self, symbols: Any) -> float:
        """The step in levels that one tile's quantization is likely to leave at its borders."""
        return 0


@dataclass(frozen=True)
class MapCoder(PayloadCoder):
    """The payload of any ``Method``: block maps, which are iterated. The papers' coders need no more."""

    method: Method[Any]
    allows_tiles: ClassVar[bool] = False

    def choose(self, images: Tensor, target: Target, spans: Sequence[Spans]) -> Any:
        return self.method.choose(images)

    def write(self, symbols: Any, shape: Shape) -> list[bytes]:
        return self.method.write(symbols, shape)

    def read(self, payloads: Sequence[bytes], shape: Shape) -> Any:
        return self.method.read(payloads, shape)

    def draw(self, symbols: Any, shape: Shape, region: Region) -> Sequence[Tensor]:
        renderer = self._renderer(symbols, shape, region)
        return renderer.render(*self._start_and_passes(renderer, region)).unbind()

    def each_pass(self, symbols: Any, shape: Shape, region: Region) -> Iterator[Sequence[Tensor]]:
        renderer = self._renderer(symbols, shape, region)
        start, count = self._start_and_passes(renderer, region)
        passes = enumerate(renderer.passes(start, count), 1)
        return (renderer.images(planes, last=number == count).unbind() for number, planes in passes)

    def canvas(self, shape: Shape, scale: Fraction | int = 1) -> tuple[int, int]:
        height, width = self.method.canvas(shape)
        return height * math.ceil(scale), width * math.ceil(scale)  # The maps run on a finer grid.

    def _renderer(self, symbols: Any, shape: Shape, region: Region) -> Renderer:
        with torch.no_grad():  # The file's quantizer is a constant here.
            return Renderer(self.method.system(symbols, shape, region.device), shape, region.view)

    def _start_and_passes(self, renderer: Renderer, region: Region) -> tuple[Tensor | None, int]:
        usual, channels = renderer.system.passes, renderer.shape[0]
        if region.start is None:
            return None, region.passes or usual
        start = region.start.expand(len(renderer.system.base) // channels, channels, -1, -1)
        return start, region.passes or max(usual, _PASSES_FROM_ANYWHERE)


@dataclass(frozen=True)
class AdaptiveCoder(MapCoder):
    """The default coder's payload: a quadtree and exact pixels, of which a crop draws only what it needs."""

    method: Adaptive
    allows_tiles: ClassVar[bool] = True

    def choose(self, images: Tensor, target: Target, spans: Sequence[Spans]) -> payload.Symbols:
        return self.method.choose_at(images, target, spans)

    def read_lazily(self, payloads: Sequence[bytes], shape: Shape) -> payload.Symbols:
        return self.method.read_lazily(payloads, shape)

    def stated(self, method: Method[Any], payloads: Sequence[bytes]) -> Method[Any]:
        return (
            method
            if any(map(payload.has_tree_or_runs, payloads))
            else replace(self.method, fast_decode=False)
        )

    def draw(self, symbols: payload.Symbols, shape: Shape, region: Region) -> Sequence[Tensor]:
        symbols = _without_filter(symbols, region.unfiltered_step)
        if region.device.type == "cpu" and region.start is None and compilable():
            return drawing.draw(symbols, shape, region.view, region.passes or PASSES, region.rounding)
        return super().draw(symbols, shape, region)

    def each_pass(self, symbols: payload.Symbols, shape: Shape, region: Region) -> Iterator[Sequence[Tensor]]:
        return super().each_pass(_without_filter(symbols, region.unfiltered_step), shape, region)

    def canvas(self, shape: Shape, scale: Fraction | int = 1) -> tuple[int, int]:
        return tree.canvas(shape)  # The maps run at the coded size, whatever the scale.

    def pass_count(self, region: Region, is_lossless: bool) -> int:
        usual = 1 if is_lossless else PASSES
        return region.passes or (usual if region.start is None else _PASSES_FROM_ANYWHERE)

    def version(self, data: bytes) -> int:
        return self.method.version(data)

    def variant(self, data: bytes) -> Hashable:
        return payload.variant(data)

    def is_lossless(self, data: bytes) -> bool:
        return not payload.has_tree(data)

    def exact_pixels(self, symbols: payload.Symbols, shape: Shape) -> int:
        return inspection.exact_pixels(symbols, shape)

    def leaves(self, symbols: payload.Symbols, shape: Shape) -> list[inspection.Leaves]:
        return inspection.leaves(symbols, shape)

    def largest_seam(self, symbols: payload.Symbols) -> float:
        if symbols.tree is None or any(symbols.exact):  # Exact pixels must not be smoothed.
            return 0
        return step_size(symbols.tree.heads[0].step) / 4


def _without_filter(symbols: payload.Symbols, coarsest: float) -> payload.Symbols:
    """The symbols with no restoration filter for each image whose step is at most this."""
    if symbols.tree is None or not coarsest:
        return symbols
    unfiltered = copy.copy(symbols.tree)
    unfiltered.heads = [
        head._replace(strength=(0, 0)) if step_size(head.step) <= coarsest else head
        for head in unfiltered.heads
    ]
    return symbols._replace(tree=unfiltered)


@dataclass(frozen=True)
class MeasurementCoder(PayloadCoder):
    """The payload of measurements: each sample's place on a ``grid``, coded without loss on the CPU.

    Its symbols are each tile's samples. To write them it needs the ``quantizer`` that made the grid.
    """

    grid: Grid
    quantizer: measurements.Quantizer | None = None
    iterates: ClassVar[bool] = False

    def choose(self, images: Tensor, target: Target, spans: Sequence[Spans]) -> Sequence[Tensor]:
        return images.unbind()

    def write(self, symbols: Sequence[Tensor], shape: Shape) -> list[bytes]:
        assert self.quantizer is not None
        return [measurements.write(samples, self.quantizer) for samples in symbols]

    def read(self, payloads: Sequence[bytes], shape: Shape) -> Sequence[Tensor]:
        return [measurements.read(data, shape, self.grid) for data in payloads]

    def draw(self, symbols: Sequence[Tensor], shape: Shape, region: Region) -> Sequence[Tensor]:
        parts = map(region.view.crop.cut, symbols) if region.view.crop else symbols
        return [part.clone(memory_format=torch.contiguous_format) for part in parts]

    def canvas(self, shape: Shape, scale: Fraction | int = 1) -> tuple[int, int]:
        return tree.canvas(shape)  # It pads nothing, but is split and limited as the default coder is.

    def stated(self, method: Method[Any], payloads: Sequence[bytes]) -> Method[Any]:
        return with_settings(method, {"fast_decode": False})

    def exact_pixels(self, symbols: Sequence[Tensor], shape: Shape) -> int:
        return 0 if self.grid.max_error else shape[1] * shape[2]


_BY_TAG: dict[int, type[MapCoder]] = {Adaptive.tag: AdaptiveCoder}


def coder_for_method(method: Method[Any]) -> MapCoder:
    """The payload coder that serves a method."""
    return _BY_TAG.get(method.tag, MapCoder)(method)


def coder_of(header: Header, stated: MapCoder) -> PayloadCoder:
    """The payload coder of a file with this header, whose method is that of the ``stated`` coder."""
    return MeasurementCoder(header.records.grid) if header.records.grid else stated
