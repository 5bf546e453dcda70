"""Tiles for images small enough to test."""

from unittest import mock

from torchfractal.codec import tiling


def small_tiles():
    """A context in which images above 64×64 get tiles of that size."""
    return mock.patch.multiple(tiling, LARGEST_WHOLE=64**2, TILE_AREA=64**2)


def no_tiles():
    """A context in which images are coded whole, as release 2.0 did."""
    return mock.patch.object(tiling, "LARGEST_WHOLE", float("inf"))
