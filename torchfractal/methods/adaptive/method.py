"""The adaptive coder's settings, and its four steps as a ``Method``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from torchfractal.bitstream.fields import Reader
from torchfractal.errors import FormatError, check_flag, check_integer
from torchfractal.methods.adaptive import payload, synthesis, tree
from torchfractal.methods.adaptive.encoder import Encoder, colour_of
from torchfractal.methods.adaptive.relaxation import relax_tree
from torchfractal.methods.adaptive.restoration import Restoration
from torchfractal.methods.adaptive.steps import DEFAULT_QUALITY, quality_step
from torchfractal.methods.adaptive.tables import Mode
from torchfractal.methods.adaptive.tree import Tree
from torchfractal.methods.base import Method, Shape
from torchfractal.methods.system import MapSystem
from torchfractal.ops.blocks import pad_to


@dataclass(frozen=True, eq=False)
class Adaptive(Method[Tree]):
    """A rate-distortion optimised quadtree whose leaves are a mean, a fractal term and a DCT residual.

    Choose the size with ``encode``'s ``quality``, ``bpp`` or ``psnr``.

    Args:
        effort: From 1 (fastest) to 9 (smallest files). It does not change the time to decode.
        residual: False makes this a pure fractal coder.
        fractal: False leaves the fractal terms out, to measure what they are worth.
    """

    name: ClassVar[str] = "adaptive"
    tag: ClassVar[int] = 0

    effort: int = 5
    residual: bool = True
    fractal: bool = True

    def __post_init__(self) -> None:
        self._settle(
            effort=check_integer("effort", self.effort, 1, 9),
            residual=check_flag("residual", self.residual),
            fractal=check_flag("fractal", self.fractal),
        )
        if not (self.residual or self.fractal):
            raise ValueError("residual and fractal cannot both be False: a block would be only its mean")

    @property
    def mode(self) -> Mode:
        return Mode(self.residual, self.fractal)

    def canvas(self, shape: Shape) -> tuple[int, int]:
        return tree.canvas(shape)

    def encoder(self, images: Tensor) -> Encoder:
        """``choose`` for any step, or for several that share one search."""
        return Encoder(images, self.mode, self.effort)

    def choose(self, images: Tensor) -> Tree:
        return self.encoder(images).at(quality_step(DEFAULT_QUALITY))

    def write(self, symbols: Tree, shape: Shape) -> list[bytes]:
        return payload.write(symbols, self.mode)

    def read(self, payloads: Sequence[bytes], shape: Shape) -> Tree:
        return payload.read(
            payloads, shape[0], tree.canvas(shape), tree.block_sizes(shape, self.residual), self.mode
        )

    def system(self, symbols: Tree, shape: Shape, device: torch.device) -> MapSystem:
        levels = [level.to(device) for level in symbols.levels]
        base, maps = synthesis.fixed_term(symbols.roots.to(device), levels), synthesis.fractal_terms(levels)
        restore = None
        if symbols.strength.any():
            restore = partial(Restoration(levels, shape[0]).apply, strength=symbols.strength)
        colour = colour_of(symbols.step, symbols.centre, symbols.angles, device)
        return replace(synthesis.system(base, maps), restore=restore, colour=colour)

    def relax(self, symbols: Tree, system: MapSystem, images: Tensor) -> tuple[MapSystem, Tensor]:
        count, channels, height, width = images.shape
        planes = pad_to(system.planes_of(images), *system.base.shape[-2:])
        relaxed, bits = relax_tree(symbols, planes, system.attractor())
        return self.system(relaxed, (channels, height, width), images.device), bits.view(count, -1).sum(1)

    def pack(self) -> bytes:
        return bytes([self.effort | self.residual << 4 | self.fractal << 5])

    @classmethod
    def unpack(cls, reader: Reader) -> "Adaptive":
        flags = reader.byte()
        if flags >> 6:
            raise FormatError(
                f"unknown adaptive flags {flags & 0xC0:#04x}: the file needs a newer torchfractal"
            )
        return cls(flags & 15, bool(flags & 16), bool(flags & 32))
