"""Which planes are chroma. Python and compiled code both call these.

An image's first three channels, if it has that many, become luma and two planes of chroma. Every other
channel is a plane by itself.
"""

from torchfractal.kernels.jit import inlined


@inlined
def has_chroma(channels: int) -> bool:
    return channels >= 3


@inlined
def colour_planes(channels: int) -> int:
    """How many planes luma and any chroma take."""
    return 3 if has_chroma(channels) else 1


@inlined
def is_chroma(plane: int, channels: int) -> bool:
    """For a plane of an image, or of a batch of images that lie end to end."""
    return 0 < plane % channels < colour_planes(channels)


def plane_groups(channels: int) -> list[slice]:
    """The planes that belong together: luma with any chroma, and then each of the others."""
    first = colour_planes(channels)
    return [slice(0, first), *(slice(plane, plane + 1) for plane in range(first, channels))]
