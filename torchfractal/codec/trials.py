"""Trial codings of one picture at any step, whole or in tiles, for a ``bpp`` or a ``psnr``."""

import math
from functools import cache
from typing import TypeAlias

import torch

from torchfractal.bitstream.tiles import Tiling
from torchfractal.codec.batch import Batch
from torchfractal.codec.contents import Contents
from torchfractal.codec.request import Request
from torchfractal.codec.tiled_encoding import Tiles, tiling_of
from torchfractal.images import metrics
from torchfractal.images.levels import from_levels, windows_of
from torchfractal.images.picture import Picture
from torchfractal.images.view import WHOLE, Rectangle
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.encoder.exact_cells import whole_numbers
from torchfractal.methods.adaptive.encoder.rate_control import Probe
from torchfractal.methods.target import Outcome, Target

# The forecast for tiles sees a megapixel in squares, which are large enough for their seams to count little.
_PATCHES, _PATCH_SIDE = 64, 128


class _Whole:
    """Its trials share one search for domains."""

    def __init__(self, picture: Picture, method: Adaptive, device: torch.device, *, wide: bool) -> None:
        self.batch = batch = Batch([picture], method, device, wide=wide)
        self.method, self.encoder = method, method.encoder(batch.images, batch.spans, trials=True)
        self.is_narrow = (depth := batch.depths[0]) is not None and not depth.is_wide
        self.may_have_exact_cells = self.encoder.graphic[0]

    def lossless(self) -> Outcome | None:
        if (symbols := self.encoder.lossless()) is None:
            return None
        return Outcome(
            lambda: self.batch.files(symbols)[0], lambda: math.inf, math.prod(self.batch.shape[1:])
        )

    def probe(self, exact_cells: bool = True) -> Probe:
        batch, encoder = self.batch, self.encoder
        if not exact_cells:
            encoder = self.method.encoder(batch.images, batch.spans, trials=True, exact=False)
        return self.method.probe(encoder, batch.outcome)


class _Tiled:
    """Each trial codes all tiles at one step, so that their quality is even, and keeps only the bytes."""

    may_have_exact_cells = True

    def __init__(
        self, picture: Picture, tiling: Tiling, method: Adaptive, device: torch.device, *, wide: bool
    ) -> None:
        self.tiles, self.method = Tiles(picture, tiling, method, device, wide=wide), method
        self.is_narrow = self.tiles.windows != windows_of(picture.samples, wide=True)

    def lossless(self) -> Outcome | None:
        if not all(self.tiles.each(_are_whole_numbers)):
            return None
        data = self.tiles.file(lambda batch: batch.choose(Target(lossless=True)))
        return Outcome(lambda: data, lambda: math.inf, math.prod(self.tiles.tiling[:2]))

    def probe(self, exact_cells: bool = True) -> Probe:
        method, sample = self.method, self.tiles.batch([self.tiles.sample(_PATCHES, _PATCH_SIDE)])

        def attempt(step: int) -> Outcome:
            @cache
            def file() -> bytes:
                return self.tiles.file(
                    lambda batch: method.encoder(batch.images, batch.spans, exact=exact_cells).at(step)
                )

            return Outcome(file, lambda: self._psnr_of(file()), math.prod(self.tiles.tiling[:2]))

        encoder = method.encoder(sample.images, sample.spans, exact=False)
        return method.probe(encoder, sample.outcome)._replace(attempt=attempt)

    def _psnr_of(self, data: bytes) -> float:
        pixels, request = self.tiles.picture.pixels, Request(WHOLE, self.tiles.device)

        def squared_error(place: Rectangle, tile: Contents) -> float:
            decoded = from_levels(request.render([tile]), [tile.depth()], None)[0]
            return metrics.squared_error(place.cut(pixels), decoded)

        errors = Contents(data).each_tile(squared_error, device=self.tiles.device)
        return metrics.decibels(math.fsum(errors), pixels.numel())


def _are_whole_numbers(batch: Batch) -> list[bool]:
    """Floats may lie between levels."""
    return [whole_numbers(*each) is not None for each in zip(batch.images, batch.spans, strict=True)]


Trials: TypeAlias = _Whole | _Tiled


def trials_of(picture: Picture, method: Adaptive, device: torch.device, *, wide: bool = False) -> Trials:
    """If ``wide``, a 16-bit picture gets one window that holds all its samples."""
    if tiling := tiling_of(picture.samples.shape, method):
        return _Tiled(picture, tiling, method, device, wide=wide)
    return _Whole(picture, method, device, wide=wide)
