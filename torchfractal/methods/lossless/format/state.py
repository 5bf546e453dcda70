"""All that writer and reader remember. Both start alike and learn alike."""

from typing import NamedTuple

import numpy as np

from torchfractal.bitstream.container import MAX_CHANNELS
from torchfractal.kernels.integer_simd import LANES
from torchfractal.kernels.jit import Array

MARGIN = 2  # the farthest that a template reaches

TAPS = 3 * LANES
ROLES = 4  # planes from the fourth on share their counters
ACTIVITIES = 72
BUCKETS = 24
TEMPLATES = 4

MODEL = np.dtype(
    [
        # The range coder
        ("writing", np.int64),
        ("low", np.int64),  # when reading, the distance from the interval's low end to the code
        ("range", np.int64),
        ("position", np.int64),  # bytes shifted so far
        # The canvas
        ("planes", np.int64),
        ("top", np.int64),  # the largest sample
        ("stride", np.int64),
        ("area", np.int64),  # places in a plane
        # Graphic cells
        ("distance", np.int64),  # of the match that runs along the row
        ("length", np.int64),
        ("refused", np.int64),  # the distance of a copy that was refused and has been right so far, or 0
        ("completions", np.int64),  # how the last two completions went
        ("slots", np.int64, TEMPLATES),  # of the pixel in hand
        ("proposals", np.int32, 2 * LANES),  # places, or 0
        ("tried", np.int32, LANES),  # keys, or −1
        # Linear prediction and its residuals
        ("graphic_weights", np.int32, MAX_CHANNELS * TAPS),
        ("photographic_weights", np.int32, MAX_CHANNELS * TAPS),
        ("errors", np.int64, MAX_CHANNELS),  # the size of each plane's latest
        ("bucket_probabilities", np.int32, ROLES * ACTIVITIES * BUCKETS),
        ("bucket_counts", np.int16, ROLES * ACTIVITIES * BUCKETS),
    ],
    align=True,
)
COUNTER = np.dtype([("probability", np.int32), ("count", np.int16), ("check", np.int16)], align=True)
SLOT = np.dtype(
    [("latest", np.int32), ("former", np.int32), ("count", np.int16), ("check", np.int16)], align=True
)

# The rows of ``columns``, which holds what was last known of each column of the canvas.
DISTANCES, LENGTHS, MISSES, ERRORS = range(4)  # errors have a row a plane


class Tables(NamedTuple):
    """What is looked up by a hash."""

    counters: Array  # COUNTER
    beliefs: Array  # int32; see ``mixing``
    slots: Array  # SLOT: the last two colours that followed a template, as places


class Canvas(NamedTuple):
    """The pixels so far, inside a margin. A place counts pixels in raster order, margin included."""

    samples: Array  # uint16 [planes × area]
    keys: Array  # int32 [area]: a hash of each pixel's samples, which stands for its colour
    source: Array  # like ``samples``: the pixels to write. Empty when reading
    columns: Array  # int32 [(ERRORS + planes) × stride]
