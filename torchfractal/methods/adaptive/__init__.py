"""The default coder. ``docs/methods.md`` explains it, and ``docs/architecture.md`` leads into its code."""

from torchfractal.methods.adaptive.method import Adaptive

__all__ = ["Adaptive"]
