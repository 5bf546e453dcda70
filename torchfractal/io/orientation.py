"""Turning a picture upright by its EXIF orientation.

Pillow's ``exif_transpose`` takes only its own modes. It also rewrites the EXIF block, which fails on the
malformed tags that some cameras write.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal.bitstream.records import Resolution
from torchfractal.images.picture import Picture


class _Turn(NamedTuple):
    """The steps that undo an EXIF orientation: an optional transposition, then a flip (−1) of each axis."""

    transposes: bool
    down: int
    across: int


TURNS = {
    2: _Turn(False, 1, -1),
    3: _Turn(False, -1, -1),
    4: _Turn(False, -1, 1),
    5: _Turn(True, 1, 1),
    6: _Turn(True, 1, -1),
    7: _Turn(True, -1, -1),
    8: _Turn(True, -1, 1),
}


def upright(picture: Picture) -> Picture:
    """Rotate and flip a CPU picture by its EXIF orientation, with its palette indices and its resolution."""
    if (turn := TURNS.get(picture.orientation)) is None:
        return picture
    indexed, metadata = picture.indexed, picture.metadata
    return picture._replace(
        pixels=_upright(picture.pixels, turn),
        metadata=metadata._replace(resolution=turned(metadata.resolution, picture.orientation)),
        indexed=indexed._replace(indices=_upright(indexed.indices, turn)) if indexed else None,
        orientation=1,
    )


def turned(resolution: Resolution | None, orientation: int) -> Resolution | None:
    """Return the resolution after applying an EXIF orientation, which may swap x and y."""
    if resolution and orientation in TURNS and TURNS[orientation].transposes:
        return resolution._replace(x=resolution.y, y=resolution.x)
    return resolution


def _upright(planes: Tensor, turn: _Turn) -> Tensor:
    # By way of NumPy, since torch cannot flip its wider unsigned types.
    array = (planes.mT if turn.transposes else planes).numpy()
    return torch.from_numpy(array[:, :: turn.down, :: turn.across].copy())
