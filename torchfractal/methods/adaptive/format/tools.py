"""Which of the format's coding tools a file uses."""

from functools import lru_cache
from typing import NamedTuple

from torchfractal.kernels.channels import has_chroma, is_chroma

WEIGHT_UNIT = 8  # weights are stored in eighths, and the gain of chroma in 64ths
GAIN_UNIT = 64


class Weights(NamedTuple):
    """Perceptual weights, each a byte. At frequency ``f`` a step is ``1 + slope × f`` times as large."""

    luma_slope: int
    chroma_slope: int
    chroma_gain: int  # the step of the chroma planes, against luma's


class Switches(NamedTuple):
    """Which elements a file has."""

    residual: bool
    fractal: bool
    across_planes: bool
    secondary: bool
    scaled: bool


class Tools(NamedTuple):
    """What fixes the meaning of a file's symbols."""

    channels: int
    residual: bool
    fractal: bool
    version: int = 2
    secondary: bool = False  # whether leaves choose a secondary transform
    weights: Weights | None = None
    large_filter: bool = False  # whether it takes the filter of five stages, not that of one
    static: bool = False  # whether its symbols are in the static layout, not the context layout

    @property
    def name(self) -> str:
        """The name of its fitted tables."""
        if not self.residual:
            return "pure"
        if self.weights:
            return "perceptual"
        return "hybrid" if self.fractal else "transform"

    @property
    def across_planes(self) -> bool:
        """Whether a chroma leaf may take luma as its domain."""
        return self.fractal and self.version >= 2 and has_chroma(self.channels)

    def is_chroma(self, plane: int) -> bool:
        return is_chroma(plane, self.channels)


@lru_cache(256)
def switches_of(tools: Tools) -> Switches:
    """Which elements these tools give a file, as kernels take it."""
    return Switches(tools.residual, tools.fractal, tools.across_planes, tools.secondary, bool(tools.weights))
