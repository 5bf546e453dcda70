"""Putting pixels on the canvas, and comparing them."""

from torchfractal.kernels.integer_simd import at, put
from torchfractal.kernels.jit import Record, inlined
from torchfractal.methods.lossless.format.contexts import BY_FIRST
from torchfractal.methods.lossless.format.state import Canvas

_KEY_MASK = (1 << 31) - 1


@inlined
def next_key(key: int, sample: int) -> int:
    """A pixel's key starts at 0 and takes in each of its samples."""
    return (key + sample) * BY_FIRST & _KEY_MASK


@inlined
def copy(model: Record, canvas: Canvas, origin: int, place: int) -> None:
    put(canvas.keys, place, at(canvas.keys, origin))
    start = 0
    while start < len(canvas.samples):
        put(canvas.samples, start + place, at(canvas.samples, start + origin))
        start += model.area


@inlined
def is_right(model: Record, canvas: Canvas, origin: int, place: int) -> bool:
    """Whether the pixel to write at ``place`` is the one at ``origin``. Keys would sometimes lie."""
    start = 0
    while start < len(canvas.source):
        if at(canvas.source, start + place) != at(canvas.samples, start + origin):
            return False
        start += model.area
    return True
