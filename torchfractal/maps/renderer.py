"""The one decoder: iterate a system of maps on the grid that a scale asks for."""

import math
from collections.abc import Iterator
from fractions import Fraction

import torch
from torch import Tensor

from torchfractal.images.picture import Shape
from torchfractal.images.view import WHOLE, Rectangle, View, scaled_length
from torchfractal.maps.enlargement import enlarged, surroundings
from torchfractal.maps.system import MapSystem, Overlay
from torchfractal.ops.blocks import pad_to
from torchfractal.ops.resample import resize


class Renderer:
    """Draws the images of ``shape`` that a system describes, at a view's crop and scale.

    The maps run on the coarsest grid that holds them exactly and is at least as fine as the output.
    Where that is finer than the output (a block cannot shrink below one pixel), the result is reduced.
    Maps with no ``unit`` run at the coded size, and their picture is reduced or enlarged.
    """

    def __init__(self, system: MapSystem, shape: Shape, view: View = WHOLE) -> None:
        self.shape, self.view, self.zoom, self.crop = shape, view, Fraction(1), view.crop
        if view.scale != 1 and system.unit:
            unit = math.gcd(system.unit, *view.crop[:2]) if view.crop else system.unit
            self.zoom = Fraction(scaled_length(unit, view.scale), unit)
            self.crop = view.crop and view.crop.scaled(self.zoom)  # on that grid
        elif view.crop and view.scale > 1:
            self.crop = surroundings(view.crop, *shape[1:])
        self.system = system if self.zoom == 1 else system.on_grid(self.zoom)
        self.overlay = system.overlay
        if self.overlay and self.crop:
            self.overlay = Overlay(*map(self.crop.cut, self.overlay))

    def passes(self, start: Tensor | None = None, count: int | None = None) -> Iterator[Tensor]:
        """The planes after each pass, from the images ``start`` ``[N, C, h, w]`` of any size."""
        return self.system.iterate(self._on_canvas(start), count)

    def images(self, planes: Tensor, *, last: bool) -> Tensor:
        """Planes as images ``[N, C, h, w]`` on the 0–255 scale, unclamped. The last pass is filtered."""
        if last and self.system.restore:
            planes = self.system.restore(planes, self.crop)
        elif self.crop:
            planes = self.crop.cut(planes)
        is_enlarged = self.view.scale != 1 and self.view.scale > self.zoom
        if not (self.overlay or is_enlarged):
            return self._channels(self._reduced(planes))
        drawn = self.crop or Rectangle(0, 0, *self.shape[1:])
        images = self._channels(pad_to(planes, drawn.height, drawn.width))
        if self.overlay:
            images = torch.where(self.overlay.mask, self.overlay.images, images)
        if is_enlarged:
            return enlarged(images, Fraction(self.view.scale), (self.view.crop or drawn).within(drawn))
        return self._reduced(images.flatten(0, 1)).unflatten(0, images.shape[:2])

    def render(self, start: Tensor | None = None, count: int | None = None) -> Tensor:
        """The images after the last pass."""
        return self.images(self.system.attractor(self._on_canvas(start), count), last=True)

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

    def _on_canvas(self, images: Tensor | None) -> Tensor | None:
        if images is None:
            return None
        height, width = (scaled_length(side, self.zoom) for side in self.shape[1:])
        return pad_to(resize(self.system.planes_of(images), height, width), *self.system.base.shape[-2:])
