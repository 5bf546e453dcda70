"""Which cells are graphic, and which photographic."""

import numpy as np

from torchfractal.kernels.integer_simd import at, integer, put
from torchfractal.kernels.jit import Array, kernel
from torchfractal.methods.lossless.format.canvas import next_key
from torchfractal.methods.lossless.format.cells import CELL, PHOTOGRAPHIC, UNCOVERED, bordered
from torchfractal.methods.lossless.format.contexts import fold, locate
from torchfractal.methods.lossless.format.state import MARGIN

# Evidence that a cell is graphic, for each pixel. Tuned on screenshots and photographs for size, except that
# random dither stays photographic: as graphics it is up to a fifth smaller, but takes twice the time.
_ANY, _FLAT, _GENTLE, _EDGE, _FOUND_TWICE = -1, 4, -3, 16, 16
_GENTLE_JUMP, _EDGE_JUMP = 2, 16  # from W, in the first plane
_LEAST_SCORE, _MOST_SCORE, _CENTRE_VOTES = -96, 200, 4
_VOTES_IN_PHOTOGRAPHS = 800  # a few graphic cells learn too little to repay their time
# With no more colours than a palette holds, every cell is graphic. One plane may well be a grey photograph.
_FEW_COLOURS, _FEW_GREYS = 256, 32

_COLOUR_SLOTS = 4096
_PATCH_MASK = (1 << 32) - 1


@kernel
def score_cells(
    source: Array,
    height: int,
    width: int,
    modes: Array,
    patches: Array,
    colours: Array,
    above: Array,
    scores: Array,
) -> None:
    """Add up each cell's evidence of being graphic, and mark the hash of each colour in ``colours``."""
    across, area, stride = modes.shape[1], source.shape[1] * source.shape[2], source.shape[2]
    for y in range(height):
        west = patch = strip = 0
        follows_flat = False
        for number in range(across - 2):
            cell, score = (y // CELL + 1) * across + 1 + number, 0
            if at(modes, cell) == UNCOVERED:
                continue
            for x in range(number * CELL, min((number + 1) * CELL, width)):
                here = start = (y + MARGIN) * stride + MARGIN + x
                key = integer(0)
                while start < source.size:
                    key, start = next_key(key, at(source, start)), start + area
                north = at(above, x)
                put(above, x, key)
                # Shifting forgets all but the last 4 columns, or 16 for dither, which repeats by chance.
                column = fold(fold(integer(0), north), key >> 3)
                patch, strip = patch << 8 & _PATCH_MASK ^ column, strip << 2 & _PATCH_MASK ^ column
                score += _ANY
                jump = abs(at(source, here) - at(source, here - 1))
                if key != west:
                    put(colours, locate(2 * key, len(colours))[0], 1)
                    is_gentle = jump <= _GENTLE_JUMP
                    score += _GENTLE if is_gentle else 0
                    if key != north:
                        score += _EDGE if jump > _EDGE_JUMP and follows_flat else 0
                        sought = strip if is_gentle else patch
                        entry = 2 * locate(fold(sought, sought >> 16), len(patches))[0]
                        if at(patches, entry) == sought:
                            # The earlier cell must be graphic too, or its pixels are never looked up.
                            earlier = at(patches, entry + 1)
                            put(scores, earlier, at(scores, earlier) + _FOUND_TWICE)
                            score += _FOUND_TWICE
                        put(patches, entry, sought)
                        put(patches, entry + 1, cell)
                is_flat = (key == west) | (key == north)
                score += _FLAT if is_flat else 0
                follows_flat = is_flat or (follows_flat and jump > _EDGE_JUMP)
                west = key
            put(scores, cell, at(scores, cell) + score)


def choose_modes(source: Array, height: int, width: int, covered: Array) -> Array:
    """The mode ``[h, w]`` of each cell, for the planes that ``payload.on_canvas`` gives."""
    modes = bordered(covered)
    if len(source):
        _mark_photographic(source, height, width, modes)
    return modes[1:, 1:-1]


def _mark_photographic(source: Array, height: int, width: int, modes: Array) -> None:
    scores, colours = np.zeros(modes.shape, np.int32), np.zeros(_COLOUR_SLOTS, np.uint8)
    patches = np.zeros((min(max(height * width // 4, 64), 1 << 18), 2), np.uint32)
    score_cells(source, height, width, modes, patches, colours, np.zeros(width, np.uint32), scores)
    if np.count_nonzero(colours) <= (_FEW_COLOURS if len(source) > 1 else _FEW_GREYS):
        return
    # Neighbours have a say, since each mode learns only from its own cells.
    padded = np.zeros((len(modes) + 2, modes.shape[1] + 2), np.int32)
    padded[1:-1, 1:-1] = scores = np.clip(scores, _LEAST_SCORE, _MOST_SCORE)
    rows = padded[:-2] + padded[1:-1] + padded[2:]
    votes = rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:] + _CENTRE_VOTES * scores
    covered = modes != UNCOVERED
    is_photograph = 2 * np.count_nonzero(covered & (votes < 0)) > np.count_nonzero(covered)
    modes[covered & (votes < (_VOTES_IN_PHOTOGRAPHS if is_photograph else 0))] = PHOTOGRAPHIC
