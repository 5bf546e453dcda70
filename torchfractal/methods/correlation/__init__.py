"""Coders that try the domains of a range's neighbours before they search."""

from torchfractal.methods.correlation.method import SpatialCorrelation, TextureCorrelation

__all__ = ["SpatialCorrelation", "TextureCorrelation"]
