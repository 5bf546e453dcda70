"""Telling a float image's stray overshoot from values that really lie outside [0, 1]."""

import torch
import torch.nn.functional as F
from torch import Tensor

# Bicubic resizing of hard edges overshoots by about a quarter of the range; data in [-1, 1] lies far outside.
OVERSHOOT = 0.3

# Ringing and noise cancel out over a region, which has a 16th of each side or at least 8 pixels. After
# bicubic resizing or noise of 0.05, no region of photographs or text had its mean outside by over 0.011.
_REGIONS, _SMALLEST_REGION, _STRAY_IN_REGION = 16, 8, 0.03

# Data that is itself like noise cancels out too. Clamping moved those images by at most 0.02 on average, and
# resized binary noise by 0.032.
_STRAY_ON_AVERAGE = 1 / 30


def clamping_loss(pixels: Tensor) -> str | None:
    """What clamping float ``[..., C, H, W]`` to [0, 1] would lose, if that is more than a stray overshoot."""
    planes = pixels.to(torch.float32).flatten(0, -3)
    excess = _excess(planes)
    region = [min(side, max(side // _REGIONS, _SMALLEST_REGION)) for side in planes.shape[1:]]
    in_region, on_average = _excess(F.avg_pool2d(planes, region)).max(), excess.mean((1, 2)).max()
    if not (in_region > _STRAY_IN_REGION or on_average > _STRAY_ON_AVERAGE):
        return None
    # In whole percents, so that a training loop repeats few distinct warnings.
    percent = max(round(100 * int(excess.count_nonzero()) / excess.numel()), 1)
    return f"a float image must lie in [0, 1], and clamping this one changes {percent}% of its samples"


def _excess(values: Tensor) -> Tensor:
    return (values - values.clamp(0, 1)).abs_()
