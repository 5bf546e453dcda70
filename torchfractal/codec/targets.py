"""The file of one picture that meets a ``bpp`` or ``psnr`` target.

Rate control finds the step. Here it is decided which kinds of file are worth its search, and which one wins:
with loss or without, with exact cells or without, and for 16 bits with narrow windows or with one for all.
"""

import math

import torch

from torchfractal._support.errors import warn
from torchfractal.codec.batch import Batch
from torchfractal.images.metrics import warn_of_low_white
from torchfractal.images.picture import Picture
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.encoder import rate_control
from torchfractal.methods.target import Outcome, Target

# Mean squared errors, in the image's values. A lossy file with less than the first may be larger than the
# lossless one. Below the second nearly every sample must come back exactly, which costs a lossy file more.
_NEARLY_EXACT, _AS_GOOD_AS_EXACT = 1.0, 0.05
_LOSSLESS_BITS = 1.0  # a sample; below it a photograph has no lossless file, and graphics find theirs anyway


def meet(picture: Picture, method: Adaptive, target: Target, device: torch.device) -> bytes:
    """The file, or a ``ValueError`` that names the nearest target that can be met."""
    if target.psnr is not None:
        warn_of_low_white(picture.pixels)
    batch = Batch([picture], method, device)
    found = _nearest(batch, method, target)
    is_narrow = (depth := batch.depths[0]) is not None and not depth.is_plain
    if is_narrow and (target.psnr is not None or not target.is_met(found)):
        wide = _nearest(Batch([picture], method, device, plain=True), method, target)
        found = _narrow_or_wide(found, wide, target)
    if not target.is_met(found):
        raise target.refusal(found)
    return found.data


def _narrow_or_wide(narrow: Outcome, wide: Outcome, target: Target) -> Outcome:
    """The target comes first: a 16-bit picture gives up its narrow windows where they stand in its way."""
    if target.bpp is not None and target.is_met(wide):
        warn(
            f"bpp={target.bpp:g} leaves no room for this 16-bit image's outliers or windows, so one window "
            "spans all its values and faint detail is lost; raise bpp, or give a quality"
        )
    # A PSNR weighs all samples alike, so either file may be the smaller, and narrow windows may overshoot it.
    met = filter(target.is_met, (narrow, wide))
    return min(met, key=lambda found: (target.margin(found) > target.tolerance, found.bpp), default=wide)


def _nearest(batch: Batch, method: Adaptive, target: Target) -> Outcome:
    """The best coding of a batch of one, with the windows that it has."""
    encoder, exact = method.encoder(batch.images, batch.spans, trials=True), None
    if _may_be_exact(batch, target) and (symbols := encoder.lossless()):
        exact = batch.outcome(symbols)
        if target.is_met(exact) if target.psnr is None else _error(batch, target) <= _AS_GOOD_AS_EXACT:
            return exact

    found = rate_control.nearest(target, method.steps(encoder, batch.outcome))
    if target.psnr is not None:
        return exact if exact and (not target.is_met(found) or exact.bpp <= found.bpp) else found

    if encoder.graphic[0] and rate_control.is_loose(target, found) and math.isfinite(found.psnr):
        # Sizes jump where a repeating pattern turns exact. Without exact cells they do not.
        encoder = method.encoder(batch.images, batch.spans, trials=True, exact=False)
        smooth = rate_control.nearest(target, method.steps(encoder, batch.outcome))
        return smooth if target.is_met(smooth) and smooth.psnr > found.psnr else found
    return found


def _may_be_exact(batch: Batch, target: Target) -> bool:
    """Whether the target is so high that the lossless file is worth making."""
    if target.bpp is not None:
        return target.bpp >= _LOSSLESS_BITS * batch.shape[0]
    return _error(batch, target) <= _NEARLY_EXACT


def _error(batch: Batch, target: Target) -> float:
    """The mean squared error that a ``psnr`` allows."""
    return ((65535 if batch.spans[0] else 255) * 10 ** (-(target.psnr or 0) / 20)) ** 2
