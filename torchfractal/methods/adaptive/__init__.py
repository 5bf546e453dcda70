"""The default coder. ``docs/methods.md`` explains it, and ``docs/architecture.md`` lists its parts."""

from torchfractal.methods.adaptive.method import Adaptive

__all__ = ["Adaptive"]
