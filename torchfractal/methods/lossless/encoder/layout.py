"""Which channels need a plane, and how their values are numbered."""

import numpy as np

from torchfractal.kernels.jit import Array
from torchfractal.methods.lossless.format.planes import CODED, CONSTANT, COPY, Layout, coding_order

# A table of values must at least halve the range, and serve this many samples a value, to repay its bytes.
_SAMPLES_A_VALUE = 4


def choose_layout(channels: Array) -> Layout:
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
