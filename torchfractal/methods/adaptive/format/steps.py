"""The quantizer step: its number in a file, and its size."""

PER_OCTAVE = 1024
FINEST_OCTAVE = -11  # fine enough to code 16 bits without loss
COARSEST = 27 * PER_OCTAVE


def step_size(number: int) -> float:
    """The step, in levels of 255, that a number stands for. A float32 holds it as it is."""
    octave, within = divmod(number, PER_OCTAVE)
    return (1 + within / PER_OCTAVE) * 2.0 ** (octave + FINEST_OCTAVE)
