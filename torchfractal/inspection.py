"""What an adaptive code looks like inside, for figures."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal.code import FractalCode
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.tree import quarters


class Leaves(NamedTuple):
    """The ``M`` leaves of one size."""

    size: int
    corners: Tensor  # [M, 3] plane, row and column in pixels; plane 0 is luma
    fractal: Tensor  # [M] whether each has a fractal term
    residual: Tensor  # [M] whether each has a residual


def partition(code: FractalCode) -> list[Leaves]:
    """The leaves that hold a pixel of the image, largest first."""
    if not isinstance(code.method, Adaptive):
        raise ValueError(f"only the adaptive method's partition can be shown, not that of {code.method.name}")
    levels = code.method.read([code._payload], code.shape).levels
    found, present = [], torch.ones_like(levels[0].split)
    for level in levels:
        blocks = (present & ~level.split).nonzero()
        corners = blocks * blocks.new_tensor([1, level.size, level.size])
        visible = (corners < corners.new_tensor(code.shape)).all(1)
        where = blocks[visible].unbind(1)
        found.append(Leaves(level.size, corners[visible], level.gain[where] != 0, level.reach[where] > 0))
        present = quarters(level.split)
    return found
