"""The check of a coding: leaves whose maps decode to something far from what they were chosen for."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfractal.methods.adaptive.encoder.partition import Plan
from torchfractal.methods.adaptive.encoder.source import Source, mean_pyramid
from torchfractal.ops.blocks import contract

# In squared steps a pixel: a sound leaf's error is below the first, and a plane's ordinary error about ten
# times the second, which is how much drifting leaves may add to it.
_DRIFTED, _TOLERATED = 0.5, 0.008
_DRIFT_FREQUENCY = 0.5  # at which a leaf's error is weighted under perceptual weights


def drifted(source: Source, plans: Sequence[Plan], planes: Tensor, all_maps: bool) -> dict[int, Tensor]:
    """By size, the ``[P, h, w]`` leaves to plan again; nothing if all of the decoded ``planes`` are sound.

    Drift is rare, and comes mostly at fine steps. A plane that suffers from it gives up the drifting leaves,
    and with ``all_maps`` every leaf that has a fractal term.
    """
    height, width = source.extent
    errors = (source.planes - planes).square_()
    errors[:, height:].zero_()
    errors[:, :, width:].zero_()
    if source.counted is not None:
        errors.mul_(source.counted)
    means = mean_pyramid(contract(errors), plans[0].size // 2)
    excess = {}
    for size, leaf, *_ in (plan for plan in plans if plan.size > 1):
        error = means[size // 2]
        if weighting := source.weighting(size):
            error = error / weighting.step_at(_DRIFT_FREQUENCY).square().view_as(error)
        # A block at the image's edge is allowed the error of its pixels alone.
        rows, columns = (
            (side - torch.arange(0, count * size, size, device=planes.device)).clamp_(0, size).float()
            for side, count in zip(source.extent, error.shape[1:], strict=True)
        )
        excess[size] = (error * size**2 - _DRIFTED * rows[:, None] * columns).floor_().clamp_(min=0) * leaf
    total = torch.stack([grid.sum((1, 2)) for grid in excess.values()]).sum(0)
    suffering = (total > _TOLERATED * height * width)[:, None, None]
    if not suffering.any():
        return {}
    return {
        size: ((excess[size] > 0) | ((gain != 0) & all_maps)) & suffering
        for size, _, _, gain, _ in plans
        if size > 1
    }
