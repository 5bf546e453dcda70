"""What a file holds, summed over its tiles, for reports and figures."""

import itertools

import torch

from torchfractal.codec.file import File, Tile
from torchfractal.methods.adaptive.inspection import Leaves


def exact_share(file: File) -> float:
    """The share of the pixels that are coded without loss."""
    counts = file.each_tile(lambda tile: file.coder.exact_pixels(tile.symbols(), tile.shape))
    return sum(counts) / (file.shape[1] * file.shape[2])


def outlier_count(file: File) -> int:
    """How many samples of a 16-bit image lie outside their window."""
    return sum(file.each_tile(lambda tile: int(found.mask.sum()) if (found := tile.outliers()) else 0))


def leaves(file: File) -> list[Leaves] | None:
    """The partition of the whole image, if its coder can show one."""

    def placed(tile: Tile) -> list[Leaves] | None:
        found = file.coder.leaves(tile.symbols(), tile.shape)
        corner = torch.tensor([0, tile.place.top, tile.place.left], device="cpu")
        return found and [some._replace(corners=some.corners + corner) for some in found]

    return list(itertools.chain(*filter(None, file.each_tile(placed)))) or None
