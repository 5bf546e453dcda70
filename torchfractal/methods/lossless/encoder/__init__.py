"""The lossless coder's choices. A reader is told each of them, so they are free to change."""

import numpy as np

from torchfractal.kernels.jit import Array
from torchfractal.methods.lossless.encoder.modes import choose_modes
from torchfractal.methods.lossless.format import payload
from torchfractal.methods.lossless.format.cells import cell_grid
from torchfractal.methods.lossless.format.planes import CODED, CONSTANT, COPY, Layout, coding_order

# A table of values must at least halve the range, and serve this many samples a value, to repay its bytes.
_SAMPLES_A_VALUE = 4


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
    layout = _choose_layout(channels)
    source = payload.on_canvas(channels, layout, covered, height, width)
    del channels  # It may be a copy of most of the image.
    return payload.write(source, layout, choose_modes(source, height, width, covered), height, width)


def _choose_layout(channels: Array) -> Layout:
    """The layout with the fewest planes and values for ``channels``, which is ``[C, ...]`` and not empty."""
    layout, planes = Layout([], [], 1, 0, None), list[Array]()
    for channel in coding_order(len(channels)):
        samples = channels[channel]
        equals = [number for number, plane in enumerate(planes) if np.array_equal(plane, samples)]
        if equals:
            layout.kinds.append(COPY + equals[0])
        elif samples.min() == samples.max():
            layout.kinds.append(CONSTANT)
            layout.constants.append(int(samples.max()))
        else:
            layout.kinds.append(CODED)
            planes.append(samples)
    if not planes:
        return layout

    used = np.zeros(np.iinfo(channels.dtype).max + 1, bool)
    for plane in planes:
        used[plane] = True
    values = np.flatnonzero(used)
    layout.step = int(np.gcd.reduce(values))
    layout.top = int(values[-1]) // layout.step
    is_sparse = 2 * len(values) <= (values[-1] - values[0]) // layout.step
    if is_sparse and _SAMPLES_A_VALUE * len(values) <= len(planes) * planes[0].size:
        layout.table, layout.top = values // layout.step, len(values) - 1
    return layout
