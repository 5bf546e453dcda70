"""A decoded picture at a scale above 1: doubled once or more, and interpolated for the rest."""

from fractions import Fraction

import torch
from torch import Tensor

from torchfractal.images.view import Rectangle, scaled_length
from torchfractal.ops.dispatch import chunk
from torchfractal.ops.doubling import doubled
from torchfractal.ops.resample import resample

_MARGIN = 16  # pixels further away change a result by well under a level
_MOST_DOUBLINGS = 3  # after which there is no detail left to borrow
_SIDE = 1024  # of the squares of doubled pixels that are made at a time, since doubling takes much memory


def surroundings(crop: Rectangle, height: int, width: int) -> Rectangle:
    """The part of an image of this size that enlarging a crop reads."""
    return crop.grown(_MARGIN, height, width, grid=2)


def enlarged(images: Tensor, scale: Fraction, crop: Rectangle) -> Tensor:
    """A ``crop`` of ``[N, C, H, W]`` on the 0–255 scale, ``scale`` times as large."""
    doublings = min(max(int(scale).bit_length() - 1, 1), _MOST_DOUBLINGS)
    side = min(chunk(_SIDE, images.device), 4 * _SIDE) >> doublings
    rows = [
        [
            _piece(images, scale, doublings, crop, Rectangle(top, left, side, side))
            for left in range(0, crop.width, side)
        ]
        for top in range(0, crop.height, side)
    ]
    if len(rows) == len(rows[0]) == 1:  # Joining would copy it.
        return rows[0][0]
    return torch.cat([torch.cat(row, 3) for row in rows], 2)


def _piece(images: Tensor, scale: Fraction, doublings: int, crop: Rectangle, square: Rectangle) -> Tensor:
    """The pixels of the result that start in a square, which is counted from the crop's corner."""
    part = square.grown(0, crop.height, crop.width)
    seen = surroundings(part._replace(top=crop.top + part.top, left=crop.left + part.left), *images.shape[2:])
    large, zoom = seen.cut(images), 1 << doublings
    for _ in range(doublings):
        # No picture reduces to levels beyond black or white, so back-projection would chase them.
        large = doubled(large.clamp(0, 255))

    top, left, bottom, right = (scaled_length(end, scale) for end in (*part[:2], part.bottom, part.right))
    corner = crop.top - seen.top + top / scale, crop.left - seen.left + left / scale
    if scale == zoom:
        return Rectangle(int(corner[0] * zoom), int(corner[1] * zoom), bottom - top, right - left).cut(large)
    grid = float(corner[0] * zoom), float(corner[1] * zoom), float(zoom / scale)
    planes = resample(large.flatten(0, 1), (bottom - top, right - left), "bicubic", grid=grid)
    return planes.unflatten(0, large.shape[:2])
