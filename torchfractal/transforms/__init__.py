"""Transforms for torchvision's v2 pipelines: decoding a crop, and fractal compression."""

from torchfractal.transforms.compression import FractalCompression
from torchfractal.transforms.decoders import CenterDecode, RandomResizedDecode

__all__ = ["CenterDecode", "FractalCompression", "RandomResizedDecode"]

# ``torch.load`` matches the names in a pickle against ``add_safe_globals``, so they stay the public ones.
CenterDecode.__module__ = FractalCompression.__module__ = RandomResizedDecode.__module__ = __name__
