"""The lossless coder's choices. A reader is told each of them, so they are free to change."""

import numpy as np

from torchfractal.kernels.jit import Array
from torchfractal.methods.lossless.encoder.layout import choose_layout
from torchfractal.methods.lossless.encoder.modes import choose_modes
from torchfractal.methods.lossless.format import payload
from torchfractal.methods.lossless.format.cells import cell_grid


def write(pixels: Array, covered: Array | None = None) -> tuple[bytes, Array]:
    """Code the covered cells of an image without loss.

    Args:
        pixels: uint8 or uint16 ``[C, H, W]``. Those outside the covered cells have no effect.
        covered: bool, of the shape that ``cell_grid`` gives; by default all cells.

    Returns:
        The payload, and float32 like ``covered``: the bits that each cell's pixels took. The head and the
        map of cells are not counted there.
    """
    payload.check_image(pixels.shape, pixels.dtype)
    _, height, width = pixels.shape
    cells = cell_grid(height, width)
    covered = np.ones(cells, bool) if covered is None else covered
    if covered.dtype != bool or covered.shape != cells:
        raise ValueError(
            f"covered must be bool {cells} for these pixels, got {covered.dtype} {covered.shape}"
        )
    if not covered.any():
        return payload.write_nothing(), np.zeros(cells, np.float32)
    channels = payload.covered_samples(pixels, covered)
    layout = choose_layout(channels)
    source = payload.on_canvas(channels, layout, covered, height, width)
    del channels  # It may be a copy of most of the image.
    return payload.write(source, layout, choose_modes(source, height, width, covered), height, width)
