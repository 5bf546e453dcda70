"""A view of an image in tiles, put together from those that it touches.

Each tile is decoded at the coded size and then gives its share of the output, so the whole image is never
held unless it is wanted. Filters reach across tiles, which leaves no seams of their own.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias, TypeVar

import torch
from torch import Tensor

from torchfractal.bitstream.tiles import UNIT
from torchfractal.codec.contents import Contents
from torchfractal.codec.request import Request
from torchfractal.images import rasters
from torchfractal.images.inputs import resolve_device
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
Piece: TypeAlias = tuple[Tensor, Corner]  # some pixels [C, h, w] of the output, and where they lie
Result = TypeVar("Result")


def decode_tiles(request: Request, code: Contents) -> Tensor:
    """``Request.decode`` for a file of tiles."""
    view = request.view
    blends_colours = code.palette and view.size and not request.indices
    takes_nearest = (request.has_labels(code) and not blends_colours) or (
        request.dtype or code.dtype
    ) == torch.bool
    if takes_nearest or (view.scale == 1 and view.size in (None, view.cropped_size(*code.shape[1:]))):
        return gathered(request, code, lambda part, tile: part.decode([tile])[0])
    if code.grid:
        return _measurements(request, code)
    if view.scale.numerator == 1 and not view.size and _on_tile_borders(view):
        return _reduced_apart(request, code)
    return _enlarged(request, code) if view.scale > 1 else _filtered(request, code)


def gathered(request: Request, code: Contents, decode: Callable[[Request, Contents], Tensor]) -> Tensor:
    """The view of what ``decode`` makes of each tile. Each pixel takes the one under its centre."""
    view, whole = request.view, request.view.cropped_size(*code.shape[1:])
    pieces = _each_part(
        request, code, lambda part, tile, at: [nearest_part(decode(part, tile), at, whole, view)]
    )
    return _assembled(pieces, view.output_size(*code.shape[1:]), [False])[0]


def _on_tile_borders(view: View) -> bool:
    """Whether no pixel of a reduction by a whole factor covers two tiles."""
    return math.gcd(UNIT, *(view.crop or ())[:2]) % view.scale.denominator == 0


def _reduced_apart(request: Request, code: Contents) -> Tensor:
    """Each tile by itself, which spares making its colours at the coded size."""
    scale = request.view.scale

    def reduced(part: Request, tile: Contents, corner: Corner) -> list[Piece]:
        pixels = part._replace(view=part.view._replace(scale=scale), indices=False).decode([tile])[0]
        return [(pixels, (int(corner[0] * scale), int(corner[1] * scale)))]

    pieces = _each_part(request, code, reduced)
    return _assembled(pieces, request.view.output_size(*code.shape[1:]), [False])[0]


def _filtered(request: Request, code: Contents) -> Tensor:
    """At a size, or at a scale below 1."""
    view, is_deep = request.view, code.header.window is not None
    cropped, size = view.cropped_size(*code.shape[1:]), view.output_size(*code.shape[1:])
    # At a scale, the last new pixels reach beyond the image.
    whole = cropped if view.size else (round(size[0] / view.scale), round(size[1] / view.scale))
    # A filter with negative lobes would ring around outliers.
    kind: Filter = (
        "bilinear"
        if view.size
        else "area"
        if view.scale.numerator == 1
        else "bilinear"
        if is_deep
        else "bicubic"
    )

    def share(part: Request, tile: Contents, corner: Corner) -> list[Piece]:
        if is_deep:
            levels = (
                part._replace(dtype=torch.float32).converted(part.render([tile])[0], tile.depth(), None) * 255
            )
        else:
            levels = (
                part._replace(dtype=None).decode([tile])[0].float()
                if code.palette
                else part.render([tile])[0]
            )
        sides = zip(corner, levels.shape[1:], cropped, whole, strict=True)
        levels = pad_to(
            levels, *(covered - at if at + side == end else side for at, side, end, covered in sides)
        )
        return [resample_part(levels, corner, whole, size, kind, (0, 255))]

    unfiltered = request._replace(indices=False, unfiltered_step=unfiltered_step(view, *code.shape[1:]))
    (levels,) = _assembled(_each_part(unfiltered, code, share), size, [True])
    return request._replace(view=WHOLE).converted(
        levels, ALL_VALUES if is_deep else None, code.header.records.shift
    )


def _enlarged(request: Request, code: Contents) -> Tensor:
    crop = request.view.crop or Rectangle(0, 0, *code.shape[1:])
    seen, depth = surroundings(crop, *code.shape[1:]), code.depth()

    def coded(part: Request, tile: Contents, corner: Corner) -> list[Piece]:
        seam = _largest_seam(tile.symbols(keep=True))
        levels = part.render([tile])[0]
        pieces = [(levels, corner), (torch.full_like(levels[:1], seam), corner)]
        if (depth_here := tile.depth()) is None:
            return pieces
        none = Outliers(
            *(torch.zeros(levels.shape, dtype=dtype, device="cpu") for dtype in (torch.bool, torch.uint16))
        )
        outliers = depth_here.outliers.cropped(part.view.crop) if depth_here.outliers else none
        return pieces + [(pixels, corner) for pixels in outliers]

    pieces = _each_part(request._replace(view=View(seen), indices=False), code, coded)
    levels, seams, *outliers = _assembled(pieces, seen[2:], [False] * (4 if depth else 2))
    # Enlarging sharpens, so it would bring out the faint seams between tiles.
    assert code.tiles is not None
    tile_height, tile_width = code.tiles.tiling[2:]
    rows, columns = range(-seen.top, seen.height, tile_height), range(-seen.left, seen.width, tile_width)
    levels = deblocked(levels, seams, rows, columns)
    if depth and outliers[0].any():
        depth = Depth(depth.windows, Outliers(*outliers))
    view = View(crop.within(seen), request.view.scale)
    large = enlarged(levels[None], view.scale, crop.within(seen))[0]
    return request._replace(view=view).converted(large, depth, code.header.records.shift)


def _largest_seam(symbols: Symbols) -> float:
    """In levels, that a tile's quantization is likely to leave. Exact pixels must not be smoothed."""
    return 0 if symbols.tree is None or any(symbols.exact) else step_size(symbols.tree.heads[0].step) / 4


def _measurements(request: Request, code: Contents) -> Tensor:
    whole, size = request.view.cropped_size(*code.shape[1:]), request.view.output_size(*code.shape[1:])

    def share(part: Request, tile: Contents, corner: Corner) -> list[Piece]:
        samples = part.measurements(tile)
        sums = resample_part(rasters.weighted(samples), corner, whole, size, "bilinear")
        return [sums, nearest_part(samples, corner, whole, View(size=size))]

    sums, closest = _assembled(_each_part(request, code, share), size, [True, False])
    return rasters.averaged(sums, closest, request.dtype or code.dtype).to(
        resolve_device(request.device, code.device)
    )


def _each_part(
    request: Request, code: Contents, work: Callable[[Request, Contents, Corner], Result]
) -> Iterator[Result]:
    """``work`` on a request for each tile's part of the crop, the tile, and that part's corner in it."""
    crop = request.view.crop or Rectangle(0, 0, *code.shape[1:])
    start = None if request.start is None else resize(request.start, *code.shape[1:])

    def on_tile(place: Rectangle, tile: Contents) -> Result:
        wanted = crop.overlap(place)
        view = WHOLE if wanted == place else View(wanted.within(place))
        part = request._replace(view=view, start=None if start is None else place.cut(start))
        return work(part, tile, wanted.within(crop)[:2])

    return code.each_tile(
        on_tile, crop, resolve_device(request.device, code.device), [] if start is None else [start]
    )


def _assembled(tiles: Iterable[list[Piece]], size: tuple[int, int], are_added: list[bool]) -> list[Tensor]:
    """Each tile gives a piece of some images of this size. Pieces that are not added do not overlap."""
    images: list[Tensor] = []
    for pieces in tiles:
        images = images or [piece.new_zeros(len(piece), *size) for piece, _ in pieces]
        for image, (piece, corner), is_added in zip(images, pieces, are_added, strict=True):
            place = Rectangle(*corner, *piece.shape[1:]).cut(image)
            place.add_(piece) if is_added else place.copy_(piece)
    return images
