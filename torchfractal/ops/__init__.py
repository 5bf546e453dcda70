"""Pure tensor functions: blocks, isometries, the fit, the search and the collage step.

They take float planes ``[..., H, W]`` on any device, and know nothing of files, settings or bytes.
"""

from torchfractal.ops.blocks import contract, domain_blocks, join_blocks, range_blocks
from torchfractal.ops.collage import BlockMaps, collage_step
from torchfractal.ops.fit import least_squares
from torchfractal.ops.isometries import apply_isometry, isometries
from torchfractal.ops.matching import Matches, search

__all__ = [
    "BlockMaps",
    "Matches",
    "apply_isometry",
    "collage_step",
    "contract",
    "domain_blocks",
    "isometries",
    "join_blocks",
    "least_squares",
    "range_blocks",
    "search",
]
