"""A large picture as independent tiles, of which only a few are worked on at a time."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchfractal.bitstream import container
from torchfractal.bitstream.fields import varints
from torchfractal.bitstream.tiles import UNIT, Index, Tiling
from torchfractal.codec.batch import Batch, header_of
from torchfractal.codec.batching import batches_of
from torchfractal.codec.parallel import in_parallel
from torchfractal.images.levels import windows_of
from torchfractal.images.picture import Picture
from torchfractal.images.view import Rectangle
from torchfractal.methods import Adaptive, Method
from torchfractal.methods.adaptive.format.payload import has_tree

Result = TypeVar("Result")

# In pixels of up to three channels; more channels count in proportion. Encoding a whole image takes about
# 130 bytes for each. Larger tiles would make crops slow, and smaller ones would make files larger.
LARGEST_WHOLE, TILE_AREA = 1 << 22, 768**2


def tiling_of(shape: Sequence[int], method: Method[Any]) -> Tiling | None:
    """Even tiles for the default coder, if an image ``(C, H, W)`` is large with its padding."""
    channels, height, width = shape
    if not isinstance(method, Adaptive):
        return None
    weight = max(channels / 3, 1)
    if math.prod(method.canvas((channels, height, width))) * weight <= LARGEST_WHOLE:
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


class CodedTile(NamedTuple):
    outliers: bytes
    payload: bytes


class Tiles:
    """The tiles of one picture. They share its windows, which if ``wide`` are one for all samples."""

    def __init__(
        self,
        picture: Picture,
        tiling: Tiling,
        method: Method[Any],
        device: torch.device,
        *,
        wide: bool = False,
    ) -> None:
        self.picture, self.tiling, self.method, self.device = picture, tiling, method, device
        self.windows = windows_of(picture.samples, wide=wide)

    def batch(self, pictures: Sequence[Picture]) -> Batch:
        """Of some parts of the picture."""
        return Batch(pictures, self.method, self.device, windows=self.windows)

    def each(self, work: Callable[[Batch], Sequence[Result]]) -> list[Result]:
        """What ``work`` gives for each tile. It takes a batch of tiles of one shape."""
        parts = [self.picture.cropped(self.tiling.rectangle(number)) for number in self.tiling.numbers]
        batches = batches_of(
            parts, lambda p: p.samples.shape, lambda p: p.samples.numel(), lambda _: self.device
        )
        done = in_parallel(
            lambda numbers: work(self.batch([parts[n] for n in numbers])), batches, self.device
        )
        results: dict[int, Result] = {}
        for numbers, some in zip(batches, done, strict=True):
            results.update(zip(numbers, some, strict=True))
        return [results[number] for number in self.tiling.numbers]

    def file(self, choose: Callable[[Batch], Any]) -> bytes:
        """The whole file, from the symbols that ``choose`` gives for each batch."""
        return self.packed(self.each(lambda batch: coded_tiles(batch, choose(batch))))

    def packed(self, tiles: Sequence[CodedTile]) -> bytes:
        data = [
            varints(len(outliers)) + outliers + payload if self.windows else payload
            for outliers, payload in tiles
        ]
        index = Index.of(self.tiling, data, lossless=not any(has_tree(tile.payload) for tile in tiles))
        header = header_of(self.picture, self.method, self.windows)._replace(tiles=index)
        return container.pack(header, self.method.pack(), data)

    def sample(self, patches: int, side: int) -> Picture:
        """A mosaic of about this many squares from all over the picture, to stand for it in a forecast."""
        height, width = self.tiling[:2]
        rows = min(max(round(math.sqrt(patches * height / width)), 1), max(height // side, 1), patches)
        columns = min(patches // rows, max(width // side, 1))
        # On the coder's own grid, since a source such as JPEG has its blocks there.
        tops, lefts = (
            [max(length - side, 0) * (2 * n + 1) // (2 * count) // UNIT * UNIT for n in range(count)]
            for length, count in ((height, rows), (width, columns))
        )
        squares = [
            Rectangle(top, left, side, side).cut(self.picture.samples) for top in tops for left in lefts
        ]
        return Picture(joined(squares, columns))


def coded_tiles(batch: Batch, symbols: Any) -> list[CodedTile]:
    return list(map(CodedTile, batch.outliers, batch.method.write(symbols, batch.shape)))


def joined(parts: Sequence[Tensor], columns: int) -> Tensor:
    """Parts ``[..., h, w]``, row by row, as one image."""
    return torch.cat(
        [torch.cat(list(parts[at : at + columns]), -1) for at in range(0, len(parts), columns)], -2
    )
