"""The quantizer step: its number in a file, and the quality that selects it."""

import numpy as np
from torch import Tensor

from torchfractal.images.levels import Window

DEFAULT_QUALITY = 75

PER_OCTAVE = 1024
_FINEST_OCTAVE = -11  # fine enough to code 16 bits without loss
COARSEST = 27 * PER_OCTAVE

# Steps at a few qualities, in levels of 255. They follow JPEG's scale roughly: a quality gives a little more
# PSNR than JPEG's does. The ends leave room for 0.1 bpp on busy photographs, and for 48 dB on noise.
_QUALITIES = {1: 340.0, 10: 110.0, 20: 62.0, 50: 27.0, 75: 14.0, 90: 6.5, 100: 1.6}


def step_size(number: Tensor) -> Tensor:
    """The steps, in levels of 255, that these numbers stand for."""
    # An exact product of an octave and a point within it, so every device and batch gets the same float.
    return (1 + number % PER_OCTAVE / PER_OCTAVE).float() * (1 << number // PER_OCTAVE) * 2.0**_FINEST_OCTAVE


def step_number(size: float) -> int:
    """The number whose step is nearest to ``size``."""
    octave = int(np.floor(np.log2(size)))
    number = round((octave - _FINEST_OCTAVE + size / 2.0**octave - 1) * PER_OCTAVE)
    return min(max(number, 0), COARSEST)


def quality_step(quality: float) -> int:
    """The step number of a quality from 1 to 100."""
    return step_number(float(np.exp(np.interp(quality, list(_QUALITIES), np.log(list(_QUALITIES.values()))))))


def finest_step(window: Window) -> int:
    """The step number at which an image of this depth comes back exactly, so that no finer one is of use."""
    return step_number(0.2 if window is None else 0.2 * 255 / (window[1] - window[0]))
