"""The file of one picture that meets a ``bpp`` or ``psnr`` target."""

from contextlib import suppress
from typing import Any

import torch

from torchfractal import methods
from torchfractal._support.errors import warn
from torchfractal.codec.batch import Batch
from torchfractal.images.metrics import warn_of_low_white
from torchfractal.images.picture import Picture
from torchfractal.methods.target import Outcome, Target

_PSNR_TOLERANCE = 0.2  # in dB, as ``encode`` promises


def meet(picture: Picture, method: methods.Method[Any], target: Target, device: torch.device) -> bytes:
    """The target comes first: a 16-bit picture gives up its narrow windows where they stand in its way."""
    if target.psnr is not None:
        warn_of_low_white(picture.pixels)
    batch = Batch([picture], method, device)
    depth = batch.depths[0]
    if depth is None or depth.is_plain:
        return _search(batch, target).data
    found = []
    with suppress(ValueError):  # The search with one window reports a target that neither meets.
        found.append(_search(batch, target))
    if found and target.psnr is None:
        return found[0].data
    try:
        found.append(_search(Batch([picture], method, device, plain=True), target))
    except ValueError:
        if not found:
            raise
    if target.psnr is None:
        warn(
            f"bpp={target.bpp:g} leaves no room for this 16-bit image's outliers or windows, so one window "
            "spans all its values and faint detail is lost; raise bpp, or give a quality"
        )
        return found[0].data
    # A PSNR weighs all samples alike, so either file may be the smaller, and narrow windows may overshoot it.
    ceiling = target.psnr + _PSNR_TOLERANCE
    return min(found, key=lambda trial: (trial.psnr > ceiling, len(trial.data))).data


def _search(batch: Batch, target: Target) -> Outcome:
    return batch.method.meet(target, batch.images, batch.spans[0], batch.outcome)
