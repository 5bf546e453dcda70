"""What a view of an image needs of its symbols: those its crop depends on, and the filter if it shows."""

from fractions import Fraction

import torch

from torchfractal.images.picture import Shape
from torchfractal.images.view import Rectangle, View
from torchfractal.kernels import dependencies
from torchfractal.kernels.jit import Array
from torchfractal.maps.enlargement import surroundings
from torchfractal.maps.renderer import Renderer
from torchfractal.methods.adaptive.format import overlay, restoration, synthesis
from torchfractal.methods.adaptive.format.kernels.synthesis import Part
from torchfractal.methods.adaptive.format.limits import PASSES
from torchfractal.methods.adaptive.format.payload import Exact, Symbols
from torchfractal.methods.adaptive.format.steps import step_size
from torchfractal.methods.adaptive.format.synthesis import Selection
from torchfractal.methods.adaptive.format.tree import Tree, canvas, compilable_tiers
from torchfractal.methods.lossless import CELL
from torchfractal.ops.collage import MapTable

# Pixels around a rectangle that the last two expansions of the means read.
_RIM = 8


def without_filter(symbols: Symbols, coarsest: float) -> Symbols:
    """With no filter for each image whose step is at most this."""
    if symbols.tree is None or not coarsest:
        return symbols
    heads = [
        head._replace(strength=(0, 0)) if step_size(head.step) <= coarsest else head
        for head in symbols.tree.heads
    ]
    return symbols._replace(tree=symbols.tree._replace(heads=heads))


def crop_renderer(
    symbols: Symbols, shape: Shape, view: View, passes: int | None, device: torch.device
) -> Renderer | None:
    """A renderer that draws only what the view's crop depends on after ``passes``, or the usual number.

    The tensor code takes a few large steps and would gain little, so for its trees the result is None.
    """
    assert view.crop is not None
    (channels, height, width), tree, wanted, passes = shape, symbols.tree, view.crop, passes or PASSES
    if view.scale > 1:
        wanted = surroundings(wanted, height, width)
    if tree is None:
        covered = wanted.grown(0, height, width, CELL)
        levels = overlay.levels_of(_exact_in(symbols, covered), (channels, *covered[2:]), device)
        system = overlay.exact_system(levels)
    elif device.type == "cpu" and compilable_tiers(tree.tiers):
        selection = _select(tree, canvas(shape), wanted, passes)
        covered = Rectangle(*selection.part[:4]).grown(0, height, width)
        exact = overlay.overlay_of(_exact_in(symbols, covered), (channels, *covered[2:]), device)
        system = synthesis.system_of(tree, tree.roots, tree.tiers, exact, selection)
    else:
        return None
    return Renderer(system, (channels, *covered[2:]), view._replace(crop=view.crop.within(covered)))


def _select(tree: Tree, size: tuple[int, int], wanted: Rectangle, passes: int) -> Selection:
    """Follow the maps backwards from a rectangle, on a canvas of this ``size``."""
    geometry = tree.tiers.geometry
    if any(any(head.strength) for head in tree.heads):
        wanted = wanted.grown(restoration.REACH, *size)
    maps = synthesis.map_rows(tree.tiers, tree.tools)
    needed, maps = dependencies.trace(maps, (geometry.planes, *size), wanted, passes)
    roots = _bounds(needed).grown(_RIM, *size, grid=1 << geometry.octave)
    dependencies.move(maps, roots.top, roots.left, size[0], roots.height)
    return Selection(Part(*roots, needed), MapTable(maps))


def _bounds(needed: Array) -> Rectangle:
    """In pixels, of the squares that are marked in any plane."""
    squares = needed.max(0)
    rows, columns = (squares.max(axis).nonzero()[0].tolist() for axis in (1, 0))
    lengths = rows[0], columns[0], rows[-1] + 1 - rows[0], columns[-1] + 1 - columns[0]
    return Rectangle(*(length << dependencies.SQUARE_OCTAVE for length in lengths))


def _exact_in(symbols: Symbols, covered: Rectangle) -> list[Exact | None]:
    """Each image's exact pixels within a rectangle that starts on a cell."""
    cells = covered.scaled(Fraction(1, CELL)) if any(symbols.exact) else covered
    return [
        exact and exact._replace(pixels=covered.cut(exact.pixels), covered=cells.cut(exact.covered))
        for exact in symbols.exact
    ]
