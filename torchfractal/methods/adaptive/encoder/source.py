"""What is to be coded: planes in units of the step, and how much an error counts at each place."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchfractal.methods.adaptive.encoder.rates import RateModel
from torchfractal.methods.adaptive.encoder.tunes import Tune
from torchfractal.methods.adaptive.format.limits import (
    NEUTRAL_STEP_SCALE,
    STEP_SCALE_COUNT,
    STEP_SCALES_PER_OCTAVE,
)
from torchfractal.methods.adaptive.format.tools import Tools
from torchfractal.methods.adaptive.format.weighting import Weighting, coarse_steps, slopes
from torchfractal.ops.blocks import contract


@dataclass(frozen=True)
class Source:
    """``P`` planes on their canvas, ``tools.channels`` to an image."""

    planes: Tensor  # [P, H, W]
    tools: Tools
    tune: Tune
    extent: tuple[int, int]  # the rows and columns that belong to the image
    shown: dict[int, Tensor]  # by size, largest first: [P or 1, h, w] the blocks that hold a pixel to code
    steps: dict[int, Tensor] | None  # by size: [P, h, w] the step that suits each block, if it varies
    counted: Tensor | None  # [P, H, W] the pixels that no exact cell covers, if any does

    @property
    def sizes(self) -> list[int]:
        return list(self.shown)

    @cached_property
    def rates(self) -> RateModel:
        tables = self.tune.rates if self.tune.rates and self.tools.residual else self.tools.name
        return RateModel(self.tools, tables, self.tune.tradeoff, self.tune.decoding_time, self.planes.device)

    @cached_property
    def means(self) -> dict[int, Tensor]:
        """By size, from single pixels up: the mean ``[P, h, w]`` of each block."""
        return mean_pyramid(self.planes, self.sizes[0])

    def coarse_step(self, size: int) -> Tensor | float:
        """The step of the details and gains of this size."""
        return coarse_steps(self.tools, len(self.planes), size, self.planes.device)

    def part(self, planes: slice, tools: Tools) -> "Source":
        """Some of the planes."""

        def cut(grids: dict[int, Tensor]) -> dict[int, Tensor]:
            return {size: grid[planes] if len(grid) > 1 else grid for size, grid in grids.items()}

        counted = None if self.counted is None else self.counted[planes]
        shown, steps = cut(self.shown), self.steps and cut(self.steps)
        return replace(
            self, planes=self.planes[planes], tools=tools, shown=shown, steps=steps, counted=counted
        )

    def weighting(self, size: int, blocks: Tensor | None = None) -> Weighting | None:
        """Of ``blocks`` ``[M, 3]``, or of all. Steps are not yet rounded, which would favour some blocks."""
        if self.steps is None:
            return None
        steps = self.steps[size]
        slope = slopes(self.tools, len(steps), steps.device)
        if blocks is None:
            return Weighting(steps.flatten(), slope.repeat_interleave(steps[0].numel()))
        return Weighting(steps[blocks.unbind(1)], slope[blocks[:, 0]])

    def step_scales(self, size: int) -> Tensor | None:
        """``[P, h, w]``: the symbols nearest to the steps."""
        if self.steps is None:
            return None
        scale = self.steps[size].log2() * STEP_SCALES_PER_OCTAVE + NEUTRAL_STEP_SCALE
        return scale.round_().clamp_(0, STEP_SCALE_COUNT - 1).to(torch.uint8)


def mean_pyramid(planes: Tensor, largest: int) -> dict[int, Tensor]:
    """The means of the blocks of each size from 1 to ``largest``."""
    means = {1: planes}
    while (size := max(means)) < largest:
        means[2 * size] = contract(means[size])
    return means
