"""Perceptual weights: how much larger than the file's step that of each symbol is."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.format.limits import (
    NEUTRAL_STEP_SCALE,
    STEP_SCALE_COUNT,
    STEP_SCALES_PER_OCTAVE,
)
from torchfractal.methods.adaptive.format.tools import WEIGHT_UNIT, Tools
from torchfractal.methods.adaptive.format.tree import frequencies
from torchfractal.ops.constants import constant


class Weighting(NamedTuple):
    """Of ``M`` blocks. A coefficient of frequency ``f`` has the step ``step × (1 + slope × f)``."""

    step: Tensor  # [M]
    slope: Tensor  # [M]

    def steps(self, size: int) -> Tensor:
        """``[M, k, k]``."""
        return self.step[:, None, None] * (1 + self.slope[:, None, None] * radii(size, self.step.device))

    def step_at(self, frequency: float) -> Tensor:
        """``[M]``: the step of one frequency."""
        return self.step * (1 + self.slope * frequency)

    def take(self, index: Tensor | slice) -> "Weighting":
        return Weighting(self.step[index], self.slope[index])


def weighting_of(tools: Tools, step_scale: Tensor, blocks: Tensor) -> Weighting | None:
    """For ``blocks`` ``[M, 3]`` on a grid of ``step_scale`` symbols."""
    if not tools.weights:
        return None
    step = step_factors(blocks.device)[step_scale[blocks.unbind(1)].long()]
    return Weighting(step, slopes(tools, len(step_scale), blocks.device)[blocks[:, 0]])


def coarse_steps(tools: Tools, planes: int, size: int, device: torch.device) -> Tensor | float:
    """``[P, 1, 1]``: the step of the details and gains of this size: that of its lowest frequency."""
    return 1 + slopes(tools, planes, device)[:, None, None] / size if tools.weights else 1.0


@constant
def slopes(tools: Tools, planes: int) -> Array:
    """``[P]``. Alpha and other bands are not looked at as they are, so their steps are flat."""
    luma, chroma, _ = tools.weights or (0, 0, 0)
    by_plane = [chroma if tools.is_chroma(plane) else 0 if plane else luma for plane in range(tools.channels)]
    return np.resize(np.array(by_plane, np.float32) / WEIGHT_UNIT, planes)


@constant
def radii(size: int) -> Array:
    """``[k, k]``: the frequency of each coefficient, which is 1 at a period of two pixels."""
    line = np.arange(frequencies(size))
    return (np.hypot(line[:, None], line) / size).astype(np.float32)


@constant
def step_factors() -> Array:
    return (2 ** ((np.arange(STEP_SCALE_COUNT) - NEUTRAL_STEP_SCALE) / STEP_SCALES_PER_OCTAVE)).astype(
        np.float32
    )
