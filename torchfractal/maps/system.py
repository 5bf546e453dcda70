"""What every method hands to the decoder: groups of block maps, and how to iterate them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal.images.colour import Colour
from torchfractal.images.view import Rectangle
from torchfractal.ops.blocks import pad_to
from torchfractal.ops.collage import BlockMaps, CollageOperator
from torchfractal.ops.resample import resize


class Overlay(NamedTuple):
    """Pixels that are known exactly, and replace whatever the maps draw there."""

    images: Tensor  # [N, C, H, W] on the 0–255 scale, at the coded size
    mask: Tensor  # [N, 1, H, W] bool


@dataclass(frozen=True)
class MapSystem:
    """``planes → base + maps(planes)`` on ``P = N × C`` planes. Its fixed point is the picture."""

    base: Tensor  # [P, H, W] on the padded canvas: all that does not depend on the previous pass
    maps: Sequence[BlockMaps]
    passes: int
    # It divides every size and position, so the maps also fit a grid this many times coarser. It is None if
    # they hold only at the coded size, as a filter and exact pixels do.
    unit: int | None = 1
    start: Tensor | None = None  # [P, H, W]; mid-grey if None
    soft: bool = False  # contract domains with ``ops.soft`` instead of the 2×2 mean
    clamped: bool = True  # to 0–255 after each pass, which tames maps that expand
    # A filter for the last pass, at the coded size. Given a rectangle, it returns only that.
    restore: Callable[[Tensor, Rectangle | None], Tensor] | None = None
    colour: Colour | None = None  # how planes relate to channels; they are the same if None
    overlay: Overlay | None = None

    def iterate(self, start: Tensor | None = None, passes: int | None = None) -> Iterator[Tensor]:
        """The planes after each pass. The next pass may overwrite them."""
        step = CollageOperator(self.base, self.maps, self.soft)
        planes = self.start if start is None else start
        if planes is None:
            planes = torch.full_like(self.base, 128.0)
        for number in range(self.passes if passes is None else passes):
            planes = step.again(planes) if number and not planes.requires_grad else step(planes)
            yield planes.clamp_(0, 255) if self.clamped else planes

    def planes_of(self, images: Tensor) -> Tensor:
        """Images ``[N, C, h, w]`` on the 0–255 scale as planes ``[P, h, w]``."""
        return images.flatten(0, 1) if self.colour is None else self.colour.to_planes(images)

    def source_of(self, images: Tensor, attractor: Tensor | None = None) -> Tensor:
        """The planes on the canvas that the maps were chosen to draw, from the images ``[N, C, H, W]``.

        Under exact pixels they draw nothing of the images, so there it is their own ``attractor``.
        """
        planes = pad_to(self.planes_of(images), *self.base.shape[-2:])
        if self.overlay is None:
            return planes
        covered = pad_to(self.overlay.mask.expand_as(images).flatten(0, 1).float(), *planes.shape[1:]) > 0
        return torch.where(covered, self.attractor() if attractor is None else attractor, planes)

    def attractor(self, start: Tensor | None = None, passes: int | None = None) -> Tensor:
        """The planes after the last pass."""
        if start is None and self.start is self.base and not self.clamped:
            if not self.maps:
                return self.base
            return CollageOperator(self.base, self.maps, self.soft).attractor(passes or self.passes)
        planes = self.base
        for planes in self.iterate(start, passes):  # noqa: B007
            pass
        return planes

    def on_grid(self, zoom: Fraction) -> "MapSystem":
        """The same maps on a grid ``zoom`` times as fine, which must be a multiple of ``1 / unit``."""

        def zoomed(length: Tensor) -> Tensor:
            return length * zoom.numerator // zoom.denominator

        height, width = (int(side * zoom) for side in self.base.shape[-2:])
        return replace(
            self,
            base=resize(self.base, height, width),
            maps=tuple(
                group._replace(
                    size=int(group.size * zoom), ranges=zoomed(group.ranges), domains=zoomed(group.domains)
                )
                for group in self.maps
            ),
            # Each pass adds one octave of detail.
            passes=self.passes + (int(zoom) - 1).bit_length() * (zoom > 1 and bool(self.maps)),
            unit=1,
            start=None if self.start is None else resize(self.start, height, width),
        )
