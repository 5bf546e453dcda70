"""The one decoder: iterate a system of maps on the grid that a scale asks for."""

import math
from collections.abc import Iterator
from fractions import Fraction

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfractal.images.picture import Shape
from torchfractal.images.view import WHOLE, View, scaled_length
from torchfractal.maps.system import MapSystem, Overlay
from torchfractal.ops.blocks import pad_to
from torchfractal.ops.resample import resize

# The maps draw nothing of use under exact pixels, and resampling spreads that this many pixels further.
_RIM = 3


class Renderer:
    """Draws the images of ``shape`` that a system describes, at a view's crop and scale.

    The maps run on the coarsest grid that holds them exactly and is at least as fine as the output.
    Where that is finer than the output (a block cannot shrink below one pixel), the result is reduced.
    """

    def __init__(self, system: MapSystem, shape: Shape, view: View = WHOLE) -> None:
        self.shape, self.view = shape, view
        unit = math.gcd(system.unit, *view.crop[:2]) if view.crop else system.unit
        self.zoom = Fraction(scaled_length(unit, view.scale), unit)
        self.crop = view.crop.scaled(self.zoom) if view.crop and self.zoom != 1 else view.crop  # on that grid
        self.restored: Tensor | None = None
        self.overlay = system.overlay
        if self.zoom != 1:
            needs_coded_size = system.restore or any(maps.kind == "normalised" for maps in system.maps)
            attractor = system.attractor() if needs_coded_size else None
            if system.restore and attractor is not None:
                self.restored = system.restore(attractor, None)
            if system.overlay:
                coded = system.attractor() if attractor is None else attractor
                planes = coded if self.restored is None else self.restored
                images = Renderer(system, shape).images(planes, last=False)
                self.overlay = self._enlarged(system.overlay, images)
            system = system.on_grid(self.zoom, attractor)
        if self.overlay and self.crop:
            self.overlay = Overlay(*map(self.crop.cut, self.overlay))
        self.system = system

    def passes(self, start: Tensor | None = None, count: int | None = None) -> Iterator[Tensor]:
        """The planes after each pass, from the images ``start`` ``[N, C, h, w]`` of any size."""
        return self.system.iterate(self._on_canvas(start), count)

    def images(self, planes: Tensor, *, last: bool) -> Tensor:
        """Planes as images ``[N, C, h, w]`` on the 0–255 scale, unclamped. The last pass is filtered."""
        planes = self._filtered(planes) if last else self._cropped(planes)
        if self.overlay is None:
            return self._channels(self._reduced(planes))
        images = self._channels(pad_to(planes, *self.overlay.mask.shape[2:]))
        images = torch.where(self.overlay.mask, self.overlay.images, images)
        return self._reduced(images.flatten(0, 1)).unflatten(0, images.shape[:2])

    def render(self, start: Tensor | None = None, count: int | None = None) -> Tensor:
        """The images after the last pass."""
        return self.images(self.system.attractor(self._on_canvas(start), count), last=True)

    def _filtered(self, planes: Tensor) -> Tensor:
        """The crop of the last pass, with the filter's correction."""
        if self.system.restore:
            return self.system.restore(planes, self.crop)
        if self.restored is not None:
            # The filter knows only the coded size, so it corrects all that is visible at that size.
            correction = self.restored - resize(planes, *self.restored.shape[-2:])
            planes = planes + resize(correction, *planes.shape[-2:])
        return self._cropped(planes)

    def _cropped(self, planes: Tensor) -> Tensor:
        return self.crop.cut(planes) if self.crop else planes

    def _reduced(self, planes: Tensor) -> Tensor:
        """From the maps' grid to that of the scale."""
        scale = self.view.scale
        height, width = (scaled_length(side, scale) for side in self.view.cropped_size(*self.shape[1:]))
        if self.zoom == scale:
            return pad_to(planes, height, width)
        covered = (round(side * self.zoom / scale) for side in (height, width))
        return resize(pad_to(planes, *covered), height, width)

    def _channels(self, planes: Tensor) -> Tensor:
        colour = self.system.colour
        return planes.unflatten(0, (-1, self.shape[0])) if colour is None else colour.to_channels(planes)

    def _enlarged(self, overlay: Overlay, images: Tensor) -> Overlay:
        """Exact pixels have no maps to add detail, so they are interpolated, with what lies around them."""
        size = self._zoomed_size()
        mask = F.interpolate(F.max_pool2d(overlay.mask.float(), 2 * _RIM + 1, 1, _RIM), size) > 0
        return Overlay(resize(images.flatten(0, 1), *size).unflatten(0, images.shape[:2]), mask)

    def _zoomed_size(self) -> tuple[int, int]:
        return scaled_length(self.shape[1], self.zoom), scaled_length(self.shape[2], self.zoom)

    def _on_canvas(self, images: Tensor | None) -> Tensor | None:
        if images is None:
            return None
        planes = resize(self.system.planes_of(images), *self._zoomed_size())
        return pad_to(planes, *self.system.base.shape[-2:])
