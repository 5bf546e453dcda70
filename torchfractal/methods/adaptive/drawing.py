"""Drawing a view of coded images on the CPU, with kernels that skip whatever the view does not depend on.

``synthesis`` is the definition, and runs on any device. This draws the same, an image at a time, and makes no
tensor before the result.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfractal._support.cancellation import check_cancelled
from torchfractal.images.picture import Shape
from torchfractal.images.view import Rectangle, View
from torchfractal.kernels import collage, colour, dependencies
from torchfractal.kernels.jit import Array, Strided
from torchfractal.kernels.resample import Taps, mix_and_resample
from torchfractal.maps.enlargement import surroundings
from torchfractal.maps.renderer import Renderer
from torchfractal.maps.system import MapSystem
from torchfractal.methods.adaptive.format import overlay, restoration, synthesis
from torchfractal.methods.adaptive.format.blocks import BlockList, ReadRows
from torchfractal.methods.adaptive.format.kernels import synthesis as kernels
from torchfractal.methods.adaptive.format.payload import Exact, Symbols
from torchfractal.methods.adaptive.format.tools import Tools
from torchfractal.methods.adaptive.format.tree import Head, canvas
from torchfractal.methods.adaptive.format.tree_bytes import for_each_image
from torchfractal.methods.lossless import CELL

_CPU = torch.device("cpu")


class Rounding(NamedTuple):
    """How levels become uint8: they are clamped to 0–255, resampled if there are ``taps``, and rounded."""

    taps: tuple[Taps, Taps] | None = None  # of the rows and of the columns


class _Image(NamedTuple):
    """The tree of one image."""

    source: BlockList
    read_rows: ReadRows
    head: Head
    tools: Tools


def draw(symbols: Symbols, shape: Shape, view: View, passes: int, rounding: Rounding | None) -> list[Tensor]:
    """The levels ``[C, h, w]`` of each image at a crop and a scale, or uint8 by a ``rounding``."""
    tree, exact = symbols.tree, symbols.exact
    if tree is None:
        return [_draw_exact(part, shape, view, rounding) for part in exact if part]
    lists = tree.block_lists()

    def draw_one(number: int) -> Tensor:
        image = _Image(lists[number], partial(tree.read_rows, number), tree.heads[number], tree.tools)
        return _draw_tree(image, exact[number], shape, view, passes, rounding)

    return for_each_image(draw_one, lists[0].geometry, len(lists))


def _draw_tree(
    image: _Image, exact: Exact | None, shape: Shape, view: View, passes: int, rounding: Rounding | None
) -> Tensor:
    _, _, head, tools = image
    is_scaled, is_filtered = view.scale != 1, any(head.strength)
    shown = _shown(view, shape) if is_scaled else view.crop or Rectangle(0, 0, *shape[1:])
    wanted = shown.grown(restoration.REACH, *canvas(shape), grid=2) if is_filtered else shown
    planes, drawn = _attractor(image, wanted, passes)
    if not (is_scaled or exact):
        if is_filtered:
            check_cancelled()
            seen, classes = wanted.within(drawn), wanted.divided(2).cut(kernels.leaf_classes(image.source))
            planes = restoration.restore_arrays(seen.cut(planes), classes, tools, [head.strength])
        pixels = Strided.part_of(planes, *shown.within(wanted if is_filtered else drawn))
        matrix, gain, centre = synthesis.colour_arrays(head, tools)
        if rounding and rounding.taps:
            return torch.from_numpy(mix_and_resample(matrix, gain, centre, pixels, *rounding.taps))
        if rounding:
            return torch.from_numpy(colour.mix_to_bytes(matrix, gain, centre, pixels)[0])
        return torch.from_numpy(colour.mix(matrix, gain, centre, pixels, False)[0])

    # The renderer does the rest, from a system that has nothing left to iterate.
    def restore(planes: Tensor, crop: Rectangle | None) -> Tensor:
        classes = torch.from_numpy(drawn.divided(2).cut(kernels.leaf_classes(image.source)))
        return restoration.restore(planes, classes, tools, [head.strength], crop)

    covered = drawn.grown(0, *shape[1:])
    part = shape[0], covered.height, covered.width
    system = synthesis.system(
        torch.from_numpy(planes),
        (),
        restore=restore if is_filtered else None,
        colour=synthesis.colour_of([head], tools, _CPU),
        overlay=overlay.overlay_of([exact and _exact_in(exact, covered)], part, _CPU),
    )
    return _rendered(system, part, view, covered)


def _attractor(image: _Image, wanted: Rectangle, passes: int) -> tuple[Array, Rectangle]:
    """Planes that are right within the rectangle ``wanted``, and where on the canvas they lie."""
    source, tables = image.source, synthesis.kernel_tables(image.tools)
    count, rows, columns, octave, _ = source.geometry
    height, width = rows << octave, columns << octave
    maps = kernels.maps(source, tables)
    plan = dependencies.schedule(maps, (count, height, width), wanted, passes)
    bounds = Rectangle(*plan.bounds)
    roots = bounds.grown(kernels.RIM, height, width, grid=1 << octave)
    image.read_rows(bounds.top, bounds.bottom)
    check_cancelled()
    planes = kernels.fixed_term(source, tables, kernels.Part(roots[:], plan.bounds, plan.needed))
    if plan.pixels:
        if roots.height < height or roots.left:
            dependencies.move(maps, roots.top, roots.left, height, roots.height)
        check_cancelled()
        collage.iterate(planes, maps, plan)
    return planes, roots


def _shown(view: View, shape: Shape) -> Rectangle:
    """The part of the canvas that a view at a scale reads. A reduction of a whole image may read padding."""
    if view.crop is None:
        return Rectangle(0, 0, *canvas(shape))
    return surroundings(view.crop, *shape[1:]) if view.scale > 1 else view.crop


def _draw_exact(exact: Exact, shape: Shape, view: View, rounding: Rounding | None) -> Tensor:
    """The levels of a wholly exact image."""
    if rounding and not rounding.taps and view.scale == 1 and not exact.spans:
        return torch.from_numpy(
            np.array(view.crop.cut(exact.pixels) if view.crop else exact.pixels, order="C")
        )
    covered = _shown(view, shape).grown(0, *shape[1:], grid=CELL)
    part = shape[0], covered.height, covered.width
    levels = overlay.levels_of([_exact_in(exact, covered)], part, _CPU)
    return _rendered(overlay.exact_system(levels), part, view, covered)


def _rendered(system: MapSystem, shape: Shape, view: View, covered: Rectangle) -> Tensor:
    """The view of an image, from a system of the part of it that is ``covered``, which has this ``shape``."""
    crop = (
        view.crop.within(covered) if view.crop else Rectangle(0, 0, *shape[1:]) if view.scale == 1 else None
    )
    return Renderer(system, shape, View(crop, view.scale)).render()[0]


def _exact_in(exact: Exact, covered: Rectangle) -> Exact:
    """An image's exact pixels within a rectangle that starts on a cell."""
    cells = covered.divided(CELL)
    return exact._replace(pixels=covered.cut(exact.pixels), covered=cells.cut(exact.covered))
