"""A view of an image in tiles, put together from those that it touches.

Each tile is decoded at the coded size and then gives its share of the output, so the whole image is never
held unless it is wanted. Filters reach across tiles, which leaves no seams of their own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchfractal.bitstream.tiles import UNIT
from torchfractal.codec.contents import Contents
from torchfractal.codec.parallel import on_this_thread
from torchfractal.codec.request import Request
from torchfractal.images import rasters
from torchfractal.images.levels import ALL_VALUES, Depth
from torchfractal.images.outliers import Outliers
from torchfractal.images.palette import nearest_part
from torchfractal.images.view import WHOLE, Rectangle, View
from torchfractal.maps.enlargement import enlarged, surroundings
from torchfractal.methods.adaptive.format.payload import Symbols
from torchfractal.methods.adaptive.format.steps import step_size
from torchfractal.methods.adaptive.selection import unfiltered_step
from torchfractal.ops.blocks import pad_to
from torchfractal.ops.deblocking import deblocked
from torchfractal.ops.resample import Filter, resample_part, resize

Corner: TypeAlias = tuple[int, int]


class Piece(NamedTuple):
    """What one tile gives of an image."""

    pixels: Tensor  # [C, h, w]
    corner: Corner
    overlaps: bool = False  # whether its neighbours give to the same pixels, so that all must be added


def decode_tiles(request: Request, code: Contents) -> Tensor:
    """``Request.decode`` for a file of tiles."""
    view = request.view
    is_resized = view.scale != 1 or view.size not in (None, view.cropped_size(*code.shape[1:]))
    if not is_resized or not _may_blend(request, code):
        return gathered(request, code, lambda part, tile: part.decode([tile])[0])
    if code.grid:
        return _measurements(request, code)
    if view.scale > 1:
        return _enlarged(request, code)
    if view.scale.numerator == 1 and not view.size and _on_tile_borders(view):
        return _reduced_apart(request, code)
    return _filtered(request, code)


def gathered(request: Request, code: Contents, decode: Callable[[Request, Contents], Tensor]) -> Tensor:
    """The view of what ``decode`` makes of each tile. Each pixel takes the one under its centre."""
    view, whole = request.view, request.view.cropped_size(*code.shape[1:])

    def nearest(part: Request, tile: Contents, corner: Corner) -> list[Piece]:
        return [Piece(*nearest_part(decode(part, tile), corner, whole, view))]

    return _assembled(request, code, nearest)[0]


def _may_blend(request: Request, code: Contents) -> bool:
    """Whether resizing may mix neighbouring samples. A size blends even a palette's colours."""
    if (request.dtype or code.dtype) == torch.bool:
        return False
    if code.palette:
        return bool(request.view.size) and not request.indices
    return not request.has_labels(code)


def _on_tile_borders(view: View) -> bool:
    """Whether no pixel of a reduction by a whole factor covers two tiles."""
    return math.gcd(UNIT, *(view.crop or ())[:2]) % view.scale.denominator == 0


def _reduced_apart(request: Request, code: Contents) -> Tensor:
    """Each tile by itself, which spares making its colours at the coded size."""
    scale = request.view.scale

    def reduced(part: Request, tile: Contents, corner: Corner) -> list[Piece]:
        pixels = part._replace(view=part.view._replace(scale=scale), indices=False).decode([tile])[0]
        return [Piece(pixels, (int(corner[0] * scale), int(corner[1] * scale)))]

    return _assembled(request, code, reduced)[0]


def _filtered(request: Request, code: Contents) -> Tensor:
    """At a size, or at a scale below 1."""
    view, depth = request.view, ALL_VALUES if code.header.window else None
    cropped, size = view.cropped_size(*code.shape[1:]), view.output_size(*code.shape[1:])
    # At a scale, the last new pixels reach beyond the image, so the tiles at its end are padded.
    whole = cropped if view.size else (round(size[0] / view.scale), round(size[1] / view.scale))
    kind = _filter_for(view, is_deep=depth is not None)

    def share(part: Request, tile: Contents, corner: Corner) -> list[Piece]:
        levels = _on_common_scale(part, tile)
        sides = zip(corner, levels.shape[1:], cropped, whole, strict=True)
        padded = (covered - at if at + side == end else side for at, side, end, covered in sides)
        sums = resample_part(pad_to(levels, *padded), corner, whole, size, kind, (0, 255))
        return [Piece(*sums, overlaps=True)]

    unfiltered = request._replace(indices=False, unfiltered_step=unfiltered_step(view, *code.shape[1:]))
    (levels,) = _assembled(unfiltered, code, share)
    return request._replace(view=WHOLE).converted(levels, depth, code.header.records.shift)


def _filter_for(view: View, is_deep: bool) -> Filter:
    if view.size:
        return "bilinear"
    if view.scale.numerator == 1:
        return "area"
    return "bilinear" if is_deep else "bicubic"  # Negative lobes would ring around outliers.


def _on_common_scale(part: Request, tile: Contents) -> Tensor:
    """Levels that can be blended: a palette's colours, or 16 bits with their outliers as ``ALL_VALUES``."""
    if tile.palette:
        return part._replace(dtype=None).decode([tile])[0].float()
    levels = part.render([tile])[0]
    if tile.header.window:
        return part._replace(dtype=torch.float32).converted(levels, tile.depth(), None) * 255
    return levels


def _enlarged(request: Request, code: Contents) -> Tensor:
    """The surroundings of the crop are put together at the coded size, and enlarged as one."""
    assert code.tiles is not None
    crop = request.view.crop or Rectangle(0, 0, *code.shape[1:])
    seen, depth = surroundings(crop, *code.shape[1:]), code.depth()

    def coded(part: Request, tile: Contents, corner: Corner) -> list[Piece]:
        seam = _largest_seam(tile.symbols(keep=True))
        levels = part.render([tile])[0]
        images = [levels, torch.full_like(levels[:1], seam)]
        if depth:
            images += _outliers_in(part, tile, levels.shape)
        return [Piece(image, corner) for image in images]

    levels, seams, *outliers = _assembled(request._replace(view=View(seen), indices=False), code, coded)
    if depth and outliers[0].any():
        depth = Depth(depth.windows, Outliers(*outliers))

    # Enlarging sharpens, so it would bring out the faint seams between tiles.
    tile_height, tile_width = code.tiles.tiling[2:]
    rows, columns = range(-seen.top, seen.height, tile_height), range(-seen.left, seen.width, tile_width)
    levels = deblocked(levels, seams, rows, columns)

    view = View(crop.within(seen), request.view.scale)
    large = enlarged(levels[None], view.scale, crop.within(seen))[0]
    return request._replace(view=view).converted(large, depth, code.header.records.shift)


def _outliers_in(part: Request, tile: Contents, shape: torch.Size) -> Outliers:
    """Those of a 16-bit tile's part, with an empty mask if it has none."""
    if (depth := tile.depth()) and depth.outliers:
        return depth.outliers.cropped(part.view.crop)
    return Outliers(*(torch.zeros(shape, dtype=dtype, device="cpu") for dtype in (torch.bool, torch.uint16)))


def _largest_seam(symbols: Symbols) -> float:
    """In levels, that a tile's quantization is likely to leave. Exact pixels must not be smoothed."""
    return 0 if symbols.tree is None or any(symbols.exact) else step_size(symbols.tree.heads[0].step) / 4


def _measurements(request: Request, code: Contents) -> Tensor:
    whole, size = request.view.cropped_size(*code.shape[1:]), request.view.output_size(*code.shape[1:])

    def share(part: Request, tile: Contents, corner: Corner) -> list[Piece]:
        samples = part.measurements(tile)
        sums = resample_part(rasters.weighted(samples), corner, whole, size, "bilinear")
        return [Piece(*sums, overlaps=True), Piece(*nearest_part(samples, corner, whole, View(size=size)))]

    sums, closest = _assembled(request, code, share)
    return rasters.averaged(sums, closest, request.dtype or code.dtype).to(request.device_for(code))


def _assembled(
    request: Request, code: Contents, work: Callable[[Request, Contents, Corner], list[Piece]]
) -> list[Tensor]:
    """Some images of the view's size, of each of which ``work`` gives a piece for every tile.

    It takes a request for the tile's part of the crop, the tile, and that part's corner in the crop.
    """
    crop = request.view.crop or Rectangle(0, 0, *code.shape[1:])
    size = request.view.output_size(*code.shape[1:])
    start = None if request.start is None else resize(request.start, *code.shape[1:])

    def on_tile(place: Rectangle, tile: Contents) -> list[Piece]:
        wanted = crop.overlap(place)
        view = WHOLE if wanted == place else View(wanted.within(place))
        part = request._replace(view=view, start=None if start is None else place.cut(start))
        return work(part, tile, wanted.within(crop)[:2])

    images: list[Tensor] = []
    for pieces in code.each_tile(on_tile, crop, request.device_for(code), [] if start is None else [start]):
        with on_this_thread():
            images = images or [pixels.new_zeros(len(pixels), *size) for pixels, _, _ in pieces]
            for image, (pixels, corner, overlaps) in zip(images, pieces, strict=True):
                target = Rectangle(*corner, *pixels.shape[1:]).cut(image)
                if overlaps:
                    target.add_(pixels)
                else:
                    target.copy_(pixels)
    return images
