"""The quantizer step: its number in a file, and its size."""

from torch import Tensor

PER_OCTAVE = 1024
FINEST_OCTAVE = -11  # fine enough to code 16 bits without loss
COARSEST = 27 * PER_OCTAVE


def step_size(number: Tensor) -> Tensor:
    """The steps, in levels of 255, that these numbers stand for."""
    # An exact product of an octave and a point within it, so every device and batch gets the same float.
    return (1 + number % PER_OCTAVE / PER_OCTAVE).float() * (1 << number // PER_OCTAVE) * 2.0**FINEST_OCTAVE
