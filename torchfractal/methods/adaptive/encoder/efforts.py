"""How hard the encoder tries at each effort."""

from typing import NamedTuple

from torchfractal.methods.adaptive.format.limits import MAP_SIZES


class Effort(NamedTuple):
    drafts: int  # codings made to see what the domains will look like; with 0, the original serves
    sizes: tuple[int, ...]  # of the blocks that may get a fractal term
    candidates: int  # domains compared with each block
    shortlist: int  # of those, how many get a full RD cost
    refinements: int  # quick codings, after which maps are costed again and the filter is allowed for
    loops: int  # of the closed loop
    fit_filter: bool  # whether the filter's strength is fitted to the image
    bases: int  # of the secondary transforms, how many are tried on the chosen leaves,
    planned_bases: int  # and how many on every block, before the tree is chosen
    large_filter: bool = False  # which takes five times as long as the usual one


EFFORTS = {
    1: Effort(0, (16,), 6, 1, 0, 1, False, 0, 0),
    2: Effort(0, MAP_SIZES, 12, 1, 0, 2, True, 0, 0),
    3: Effort(1, MAP_SIZES, 12, 1, 0, 2, True, 2, 0),
    4: Effort(1, MAP_SIZES, 32, 1, 1, 2, True, 4, 0),
    5: Effort(1, MAP_SIZES, 48, 2, 1, 2, True, 8, 2),
    6: Effort(1, MAP_SIZES, 72, 2, 1, 3, True, 8, 8),
    7: Effort(1, MAP_SIZES, 72, 3, 1, 3, True, 8, 8, large_filter=True),
    8: Effort(2, MAP_SIZES, 128, 3, 1, 3, True, 8, 8, large_filter=True),
    9: Effort(2, MAP_SIZES, 128, 6, 3, 4, True, 8, 8, large_filter=True),
}

# Steps that are fine against the picture's detail leave it near the original, so drafts and refinements gain
# nothing. And where maps are charged for their time to decode, hardly any of 4×4 is worth it.
_LARGER_MAPS = MAP_SIZES[:-1]
MODELS_EFFORTS = EFFORTS | {
    2: Effort(0, _LARGER_MAPS, 12, 1, 0, 2, False, 0, 0),
    3: Effort(0, _LARGER_MAPS, 12, 1, 0, 2, False, 2, 0),
    4: Effort(0, _LARGER_MAPS, 24, 1, 0, 2, False, 8, 0),
    5: Effort(0, _LARGER_MAPS, 32, 1, 0, 2, False, 8, 8),
    6: Effort(0, MAP_SIZES, 48, 2, 0, 2, False, 8, 8),
}
