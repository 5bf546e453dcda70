"""Exact pixels to bytes and back."""

import math

import numpy as np
from numpy.typing import DTypeLike

from torchfractal._support.cancellation import check_cancelled
from torchfractal._support.errors import FormatError
from torchfractal._support.heap import expect_large_blocks
from torchfractal.bitstream.container import MAX_CHANNELS
from torchfractal.kernels.jit import Array
from torchfractal.methods.lossless.format import planes
from torchfractal.methods.lossless.format.cells import CELL, UNCOVERED, bordered, cell_grid, covered_pixels
from torchfractal.methods.lossless.format.linear import first_weights
from torchfractal.methods.lossless.format.photographic import FIRST_COUNT, FIRST_PROBABILITY
from torchfractal.methods.lossless.format.scan import code_pixels
from torchfractal.methods.lossless.format.side import code_modes
from torchfractal.methods.lossless.format.state import (
    DISTANCES,
    ERRORS,
    MARGIN,
    SLOT,
)
from torchfractal.methods.lossless.format.stream import Stream

_COVERAGE = 0  # the field of the head that says which of these holds
_ALL, _SOME, _NONE = range(3)

_MAX_PLACES = 1 << 31
_SAMPLES_PER_CALL = 1 << 18  # Ctrl-C cannot stop a kernel.


def check_image(shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> None:
    """Refuse what the format cannot hold."""
    if dtype not in (np.uint8, np.uint16):
        raise TypeError(f"exact pixels must be uint8 or uint16, got {dtype}")
    if len(shape) != 3 or min(shape) < 1 or shape[0] > MAX_CHANNELS:
        raise ValueError(f"expected [C, H, W] with 1 to {MAX_CHANNELS} channels and some pixels, got {shape}")
    if math.prod(_canvas_shape(*shape[1:])) > _MAX_PLACES:
        raise ValueError(f"exact pixels and their margin must number at most 2³¹, got {shape}")


def covered_samples(pixels: Array, covered: Array) -> Array:
    """Those of ``pixels`` ``[C, H, W]``: as they are if all cells are covered, and else as ``[C, n]``."""
    if covered.all():
        return pixels
    inside = covered_pixels(covered, *pixels.shape[1:])
    return np.stack([plane[inside] for plane in pixels])


def on_canvas(channels: Array, layout: planes.Layout, covered: Array, height: int, width: int) -> Array:
    """The ``covered_samples`` of an image as its layout's planes, each inside the canvas's margin."""
    inside = ... if covered.all() else covered_pixels(covered, height, width)
    source = np.zeros((layout.planes, *_canvas_shape(height, width)), np.uint16)
    for number, plane in enumerate(planes.split(layout, channels)):
        source[number, MARGIN:, MARGIN : MARGIN + width][inside] = plane
    return source


def write(source: Array, layout: planes.Layout, modes: Array, height: int, width: int) -> tuple[bytes, Array]:
    """The payload of the planes from ``on_canvas``, and the bits that each cell took in its mode."""
    coverage = _ALL if (modes != UNCOVERED).all() else _SOME
    room, framed = 2 * layout.planes * height * width * (1 if layout.top < 256 else 2) + 1024, bordered(modes)
    while True:
        stream = _Stream(np.empty(room, np.uint8), height, width, writing=True)
        bits = np.zeros(modes.shape, np.float32)
        stream.put(_COVERAGE, [coverage])
        planes.write_layout(layout, stream.put)
        stream.code_modes(coverage, framed)
        if layout.planes:
            stream.code_pixels(layout, framed, source, bits)
        if not stream.has_run_out():
            return stream.written(), bits
        room *= 4


def write_nothing() -> bytes:
    """The payload of an image that has no covered cell."""
    stream = _Stream(np.empty(16, np.uint8), 1, 1, writing=True)
    stream.put(_COVERAGE, [_NONE])
    return stream.written()


def read(data: bytes, shape: tuple[int, ...], dtype: DTypeLike) -> tuple[Array, Array]:
    """The pixels ``[C, H, W]``, which are zero outside the covered cells, and the ``covered`` map.

    Raises:
        FormatError: If ``data`` is not a whole payload for this shape and dtype.
    """
    check_image(shape, np.dtype(dtype))
    channels, height, width = shape
    stream = _Stream(np.frombuffer(data, np.uint8).copy(), height, width, writing=False)
    (coverage,) = stream.get(_COVERAGE, 1)
    if coverage > _NONE:
        raise FormatError(f"the exact pixels are damaged: their coverage is {coverage}, not 0, 1 or 2")
    modes = bordered(np.zeros(cell_grid(height, width), bool))
    samples = np.empty((0, height, width), np.uint16)
    if coverage != _NONE:
        layout = planes.read_layout(stream.get, channels, height * width, 256 ** np.dtype(dtype).itemsize - 1)
        stream.code_modes(coverage, modes)
        if layout.planes and not stream.has_run_out():
            samples = stream.code_pixels(layout, modes, np.empty(0, np.uint16), np.empty((0, 0), np.float32))
    stream.check_end()

    pixels, covered = np.zeros(shape, dtype), modes[1:, 1:-1] != UNCOVERED
    for rows, inside in _bands(covered, height, width):
        planes.join(layout, samples[:, rows], pixels[:, rows])
        if inside is not None:
            pixels[:, rows] *= inside
    return pixels, covered


class _Stream(Stream):
    """The range code of an image's cells."""

    def __init__(self, data: Array, height: int, width: int, writing: bool) -> None:
        expect_large_blocks()
        super().__init__(data, 1 << min(max((height * width).bit_length() - 2, 11), 15), writing)
        self.height, self.width = height, width

    def code_modes(self, coverage: int, modes: Array) -> None:
        code_modes(self.models, self.data, self.counters, int(coverage == _ALL), modes)

    def code_pixels(self, layout: planes.Layout, modes: Array, source: Array, bits: Array) -> Array:
        """The samples, ``[planes, H, W]``."""
        model, height, width = self.model, self.height, self.width
        rows, stride = _canvas_shape(height, width)
        model["planes"], model["top"] = layout.planes, layout.top
        model["stride"], model["area"] = stride, rows * stride
        model["graphic_weights"] = model["photographic_weights"] = first_weights()
        model["bucket_probabilities"], model["bucket_counts"] = FIRST_PROBABILITY, FIRST_COUNT
        # On a screenshot of 768×768, tables twice as large gain 1% in size and cost 15% in time.
        size = (height * width).bit_length()
        beliefs = np.zeros(1 << max(min(max(size + 3, 12), 17), min(size - 4, 19)), np.int32)
        slots = np.zeros(1 << max(min(max(size, 10), 15), min(size - 5, 20)), SLOT)
        samples, keys = np.zeros((layout.planes, rows, stride), np.uint16), np.zeros(rows * stride, np.int32)
        columns = np.zeros((ERRORS + layout.planes, stride), np.int32)
        model["distance"] = columns[DISTANCES] = stride
        canvas = samples.ravel(), keys, source.ravel(), columns.ravel()
        repeats = np.zeros(modes.shape[1], np.uint8)
        tables = self.counters, beliefs, slots
        state = self.models, self.data, *tables, *canvas, repeats
        latest, step = 0, max(_SAMPLES_PER_CALL // (layout.planes * width), 1)
        for top in range(0, height, step):
            check_cancelled()
            latest = code_pixels(*state, top, min(top + step, height), width, latest, modes, bits)
        return samples[:, MARGIN : MARGIN + height, MARGIN : MARGIN + width]


def _canvas_shape(height: int, width: int) -> tuple[int, int]:
    """Whole cells across, so that a segment is always a whole vector."""
    return MARGIN + height, MARGIN + -(-width // CELL) * CELL + MARGIN


def _bands(covered: Array, height: int, width: int) -> list[tuple[slice, Array | None]]:
    """Each stretch of rows with covered cells, and which of its pixels are covered, or None if all are."""
    if covered.all():
        return [(slice(0, height), None)]
    edges = np.flatnonzero(np.diff(covered.any(1), prepend=False, append=False)).reshape(-1, 2)
    return [
        (slice(first * CELL, last * CELL), covered_pixels(covered[first:last], height - first * CELL, width))
        for first, last in edges.tolist()
    ]
