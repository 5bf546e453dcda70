"""Coding with a fixed dictionary of blocks cut from Julia sets (Sun et al. 2014)."""

from torchfractal.methods.julia.method import JuliaDictionary

__all__ = ["JuliaDictionary"]
