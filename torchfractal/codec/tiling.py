"""Splitting pictures into tiles, of which only a few are coded at a time. A small picture is one tile."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchfractal.bitstream.tiles import UNIT, Tiling
from torchfractal.codec.batch import Batch, CodedTile, Prepared
from torchfractal.codec.batching import batches_of
from torchfractal.codec.parallel import in_parallel
from torchfractal.codec.payloads import PayloadCoder
from torchfractal.images.picture import Picture
from torchfractal.images.view import Rectangle

Result = TypeVar("Result")

# In pixels of up to three channels; more channels count in proportion. Encoding a whole image takes about
# 130 bytes for each. Larger tiles would make crops slow, and smaller ones would make files larger.
LARGEST_WHOLE, TILE_AREA = 1 << 22, 768**2


def tiling_of(shape: Sequence[int], coder: PayloadCoder) -> Tiling | None:
    """Even tiles for an image ``(C, H, W)`` that is large with its padding, or None if it stays whole."""
    channels, height, width = shape
    if not coder.allows_tiles:
        return None
    weight = max(channels / 3, 1)
    if math.prod(coder.canvas((channels, height, width))) * weight <= LARGEST_WHOLE:
        return None
    # From here on, lengths count squares of side UNIT.
    rows, columns = math.ceil(height / UNIT), math.ceil(width / UNIT)
    area = max(int(TILE_AREA / weight) // UNIT**2, 1)
    most_rows = max(math.isqrt(area), area // columns)  # A thin image has long tiles.
    most_columns = max(area // min(most_rows, rows), 1)
    return Tiling(height, width, UNIT * _even_part(rows, most_rows), UNIT * _even_part(columns, most_columns))


def _even_part(length: int, longest: int) -> int:
    """The length of the fewest equal parts, of at most ``longest``, that cover a length."""
    return math.ceil(length / math.ceil(length / longest))


class Tiles:
    """The tiles of some prepared pictures that have one shape and one coder."""

    def __init__(self, pictures: Sequence[Prepared], device: torch.device) -> None:
        self.pictures, self.device = pictures, device
        _, height, width = shape = pictures[0].picture.samples.shape
        self.tiling, self.pixels = tiling_of(shape, pictures[0].coder), height * width
        self.grid = self.tiling or Tiling(height, width, height, width)
        self.places = list(map(self.grid.rectangle, self.grid.numbers))

    def each(self, work: Callable[[Batch], Sequence[Result]]) -> list[Sequence[Result]]:
        """For each picture, what ``work`` gives for each of its tiles. It takes a batch of one shape."""
        if self.tiling is None:
            return [[result] for result in work(Batch(self.pictures, self.device))]
        return [self._each_tile_of(whole, work) for whole in self.pictures]

    def files(self, choose: Callable[[Batch], Any]) -> list[bytes]:
        """The file of each picture, from the symbols that ``choose`` gives for each batch."""
        return self.packed(self.each(lambda batch: batch.tiles(choose(batch))))

    def packed(self, coded: Sequence[Sequence[CodedTile]]) -> list[bytes]:
        """The file of each picture, from the bytes of its tiles."""
        return [whole.pack(tiles, self.tiling) for whole, tiles in zip(self.pictures, coded, strict=True)]

    def joined(self, parts: Sequence[Tensor]) -> Tensor:
        """Tensors ``[..., h, w]``, one for each of the ``places``, as one."""
        return _joined(parts, self.grid.columns)

    def sample(self, patches: int, side: int) -> Batch:
        """A mosaic of about this many squares from all over the first picture, for a forecast."""
        (height, width), whole = self.grid[:2], self.pictures[0]
        rows = min(max(round(math.sqrt(patches * height / width)), 1), max(height // side, 1), patches)
        columns = min(patches // rows, max(width // side, 1))
        # On the coder's own grid, since a source such as JPEG has its blocks there.
        tops, lefts = (
            [max(length - side, 0) * (2 * n + 1) // (2 * count) // UNIT * UNIT for n in range(count)]
            for length, count in ((height, rows), (width, columns))
        )
        places = [Rectangle(top, left, side, side) for top in tops for left in lefts]
        mosaic = _joined([place.cut(whole.picture.samples) for place in places], columns)
        return Batch([whole._replace(picture=Picture(mosaic))], self.device)

    def _each_tile_of(self, whole: Prepared, work: Callable[[Batch], Sequence[Result]]) -> list[Result]:
        parts = [whole.picture.cropped(place) for place in self.places]
        batches = batches_of(
            parts, lambda part: part.samples.shape, lambda part: part.samples.numel(), lambda _: self.device
        )

        def on_batch(numbers: list[int]) -> Sequence[Result]:
            return work(Batch([whole._replace(picture=parts[number]) for number in numbers], self.device))

        results: dict[int, Result] = {}
        for numbers, some in zip(batches, in_parallel(on_batch, batches, self.device), strict=True):
            results.update(zip(numbers, some, strict=True))
        return [results[number] for number in range(len(parts))]


def _joined(parts: Sequence[Tensor], columns: int) -> Tensor:
    """Parts ``[..., h, w]``, row by row, as one image."""
    if len(parts) == 1:
        return parts[0]
    rows = [torch.cat(list(parts[at : at + columns]), -1) for at in range(0, len(parts), columns)]
    return torch.cat(rows, -2)
