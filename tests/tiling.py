"""Tiles for images small enough to test."""

from unittest import mock

from torchfractal.codec import tiled_encoding


def small_tiles():
    """A context in which images above 64×64 get tiles of that size."""
    return mock.patch.multiple(tiled_encoding, LARGEST_WHOLE=64**2, TILE_AREA=64**2)


def no_tiles():
    """A context in which images are coded whole, as release 2.0 did."""
    return mock.patch.object(tiled_encoding, "LARGEST_WHOLE", float("inf"))
