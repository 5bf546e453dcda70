"""Trial codings of one picture at any step, for a ``bpp`` or a ``psnr``. Only the default coder has them."""

import math
from abc import ABC, abstractmethod
from functools import cache

import torch

from torchfractal.codec.assembly import draw
from torchfractal.codec.batch import Batch, prepare
from torchfractal.codec.file import File, Tile
from torchfractal.codec.payloads import Region
from torchfractal.codec.tiling import Tiles
from torchfractal.images import metrics
from torchfractal.images.levels import from_levels, windows_of
from torchfractal.images.picture import Picture
from torchfractal.images.view import WHOLE
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.encoder.exact_cells import whole_numbers
from torchfractal.methods.adaptive.encoder.rate_control import Probe
from torchfractal.methods.target import Outcome, Target

# The forecast for tiles sees a megapixel in squares, which are large enough for their seams to count little.
_PATCHES, _PATCH_SIDE = 64, 128


class Trials(ABC):
    """The files that a method can make of one picture's ``tiles``."""

    may_have_exact_cells = True

    def __init__(self, tiles: Tiles, method: Adaptive) -> None:
        self.tiles, self.method, self.picture = tiles, method, tiles.pictures[0].picture

    @property
    def is_narrow(self) -> bool:
        """Whether the picture has 16 bits, and other windows than one that holds all its samples."""
        return self.tiles.pictures[0].mapping.windows != windows_of(self.picture.samples, wide=True)

    @abstractmethod
    def lossless(self) -> Outcome | None:
        """The file without loss, unless the picture is of floats that lie between levels."""

    @abstractmethod
    def probe(self, exact_cells: bool = True) -> Probe:
        """What rate control needs to search for a step."""


class _OfOneTile(Trials):
    """Trials that share one search for domains, and write a file only when its size is asked for."""

    def __init__(self, tiles: Tiles, method: Adaptive) -> None:
        super().__init__(tiles, method)
        self.batch = Batch(tiles.pictures, tiles.device)
        self.encoder = method.encoder(self.batch.images, self.batch.spans, trials=True)
        self.may_have_exact_cells = self.encoder.graphic[0]

    def lossless(self) -> Outcome | None:
        if (symbols := self.encoder.lossless()) is None:
            return None
        return Outcome(lambda: self.batch.files(symbols)[0], lambda: math.inf, self.tiles.pixels)

    def probe(self, exact_cells: bool = True) -> Probe:
        batch, encoder = self.batch, self.encoder
        if not exact_cells:
            encoder = self.method.encoder(batch.images, batch.spans, trials=True, exact=False)
        return self.method.probe(encoder, batch.outcome)


class _OfManyTiles(Trials):
    """Trials that ask one step of all tiles, so that their quality is even, and keep only the bytes."""

    def lossless(self) -> Outcome | None:
        if not all(*self.tiles.each(_are_whole_numbers)):
            return None
        (data,) = self.tiles.files(lambda batch: batch.choose(Target(lossless=True)))
        return Outcome(lambda: data, lambda: math.inf, self.tiles.pixels)

    def probe(self, exact_cells: bool = True) -> Probe:
        method, sample = self.method, self.tiles.sample(_PATCHES, _PATCH_SIDE)

        def attempt(step: int) -> Outcome:
            @cache
            def file() -> bytes:
                return self.tiles.files(
                    lambda batch: method.encoder(batch.images, batch.spans, exact=exact_cells).at(step)
                )[0]

            return Outcome(file, lambda: self._psnr_of(file()), self.tiles.pixels)

        encoder = method.encoder(sample.images, sample.spans, exact=False)
        return method.probe(encoder, sample.outcome)._replace(attempt=attempt)

    def _psnr_of(self, data: bytes) -> float:
        pixels, region = self.picture.pixels, Region(WHOLE, self.tiles.device)

        def squared_error(tile: Tile) -> float:
            (levels,) = draw([tile], region)
            return metrics.squared_error(tile.place.cut(pixels), from_levels(levels, tile.depth(), None))

        errors = File(data).each_tile(squared_error, device=region.device)
        return metrics.decibels(math.fsum(errors), pixels.numel())


def _are_whole_numbers(batch: Batch) -> list[bool]:
    """Whether each image lies on whole levels, which one of floats may not."""
    return [whole_numbers(*each) is not None for each in zip(batch.images, batch.spans, strict=True)]


def trials_of(picture: Picture, method: Adaptive, device: torch.device, *, wide: bool = False) -> Trials:
    """The trials of a picture. If ``wide``, a 16-bit picture gets one window that holds all its samples."""
    tiles = Tiles([prepare(picture, method, wide=wide)], device)
    return _OfManyTiles(tiles, method) if tiles.tiling else _OfOneTile(tiles, method)
