"""The file of one picture that meets a ``bpp`` or ``psnr`` target.

Rate control finds the step. Here it is decided which kinds of file are worth its search, and which one wins:
with loss or without, with exact cells or without, and for 16 bits with narrow windows or a wide one for all.
"""

import math

import torch

from torchfractal._support.errors import warn
from torchfractal.codec.trials import Trials, trials_of
from torchfractal.images.metrics import warn_of_low_white
from torchfractal.images.picture import Picture
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.encoder import rate_control
from torchfractal.methods.target import Outcome, Target

# Mean squared errors, in the image's values. A lossy file with less than the first may be larger than the
# lossless one. Below the second nearly every sample must come back exactly, which costs a lossy file more.
_NEARLY_LOSSLESS, _AS_GOOD_AS_LOSSLESS = 1.0, 0.05
# Bits per sample. No photograph's lossless file is smaller, and the encoder tries that of graphics anyway.
_LOSSLESS_BITS = 1.0


def meet(picture: Picture, method: Adaptive, target: Target, device: torch.device) -> bytes:
    """The file that meets a target, or a ``ValueError`` that names the nearest one that can be met."""
    if target.psnr is not None:
        warn_of_low_white(picture.pixels)
    trials, search = trials_of(picture, method, device), _above_psnr if target.bpp is None else _within_size
    found = search(picture, trials, target)
    if trials.is_narrow and (target.psnr is not None or not target.is_met(found)):
        wide = search(picture, trials_of(picture, method, device, wide=True), target)
        found = _narrow_or_wide(found, wide, target)
    if not target.is_met(found):
        raise target.refusal(found, has_profile=picture.icc_profile is not None)
    return found.data


def _narrow_or_wide(narrow: Outcome, wide: Outcome, target: Target) -> Outcome:
    """The better of two files of a 16-bit picture. It gives up narrow windows that would miss the target."""
    if target.bpp is not None and target.is_met(wide):
        warn(
            f"bpp={target.bpp:g} leaves no room for this 16-bit image's outliers or windows, so one window "
            "spans all its values and faint detail is lost; raise bpp, or give a quality"
        )
    # A PSNR weighs all samples alike, so either file may be the smaller, and narrow windows may overshoot it.
    met = filter(target.is_met, (narrow, wide))
    return min(met, key=lambda found: (target.margin(found) > target.tolerance, found.bpp), default=wide)


def _within_size(picture: Picture, trials: Trials, target: Target) -> Outcome:
    """The best coding for a ``bpp``, with the windows that the trials have."""
    assert target.bpp is not None
    lossless = trials.lossless() if target.bpp >= _LOSSLESS_BITS * len(picture.samples) else None
    if lossless and target.is_met(lossless):
        return lossless
    found = rate_control.nearest(target, trials.probe())
    if trials.may_have_exact_cells and rate_control.is_loose(target, found) and math.isfinite(found.psnr):
        # Sizes jump where a repeating pattern turns exact. Without exact cells they do not.
        without_cells = rate_control.nearest(target, trials.probe(exact_cells=False))
        if target.is_met(without_cells) and without_cells.psnr > found.psnr:
            return without_cells
    return found


def _above_psnr(picture: Picture, trials: Trials, target: Target) -> Outcome:
    """The smallest coding for a ``psnr``, with the windows that the trials have."""
    assert target.psnr is not None
    white = 65535 if picture.samples.dtype == torch.uint16 else 255
    allowed_error = (white * 10 ** (-target.psnr / 20)) ** 2
    lossless = trials.lossless() if allowed_error <= _NEARLY_LOSSLESS else None
    if lossless and allowed_error <= _AS_GOOD_AS_LOSSLESS:
        return lossless
    found = rate_control.nearest(target, trials.probe())
    return lossless if lossless and (not target.is_met(found) or lossless.bpp <= found.bpp) else found
