"""Crop, resize and seams: a view of an image, put together from what the coder draws of its tiles.

Each tile gives its share of the output as soon as it is drawn, so a large image is never held unless all of
it is wanted. Filters reach across tiles, which leaves no seams of their own. ``assembly_for`` chooses among
the ways to resize.
"""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchfractal._support.errors import warn
from torchfractal.bitstream.tiles import UNIT
from torchfractal.codec.file import File, Tile
from torchfractal.codec.parallel import on_this_thread
from torchfractal.codec.payloads import Region
from torchfractal.codec.request import Request
from torchfractal.codec.samples import Blending, Labels, Mapping, Packed
from torchfractal.images import modes, rasters
from torchfractal.images.outliers import Outliers
from torchfractal.images.palette import nearest_part
from torchfractal.images.view import Rectangle, View, scaled_length
from torchfractal.io.inputs import check_holds
from torchfractal.maps.enlargement import enlarged, surroundings
from torchfractal.methods.adaptive.drawing import Rounding
from torchfractal.ops.blocks import pad_to
from torchfractal.ops.deblocking import deblocked
from torchfractal.ops.precision import full_precision
from torchfractal.ops.resample import Filter, filtered, resample_part, resize, taps_between, taps_for

Corner: TypeAlias = tuple[int, int]

# Halving a picture hides most of what the restoration filter would mend, so it is skipped from there on.
_UNFILTERED_REDUCTION = 2
# A ``size`` must stay near the resized picture, so the step must also be at most this many levels times the
# reduction. On the training images, leaving the filter out then costs an error of 45 dB or less.
_UNFILTERED_STEP = 20


class Piece(NamedTuple):
    """What one tile gives of an image."""

    pixels: Tensor  # [C, h, w]
    corner: Corner
    overlaps: bool = False  # whether its neighbours give to the same pixels, so that all must be added


class Assembly(ABC):
    """One way from a file's tiles to a view of its image: each tile's ``share``, and then a ``finish``."""

    def __init__(self, file: File, mapping: Mapping, request: Request) -> None:
        self.file, self.mapping, self.view, self.dtype = file, mapping, request.view, request.dtype
        self.mode, self.interpolation = request.mode, request.interpolation
        self.cropped = self.view.cropped_size(*file.shape[1:])
        self.size = self.view.output_size(*file.shape[1:])  # of the images that the pieces make up
        device = request.device_for(file)
        check_holds(device, self.dtype or file.dtype)
        start, step = request.start_for(file, device), self.unfiltered_step()
        rounding = self.rounding() if mapping.rounds_to_bytes(self.dtype) else None
        self.region = Region(self.drawn_view(), device, start, request.passes, step, rounding)  # of all tiles

    def kind(self) -> Hashable:
        """What the assemblies of one request must share for their coder to draw them together."""
        return self.file.kind(), type(self), self.region.rounding is None

    def drawn_view(self) -> View:
        """What the coder has to draw of the whole image."""
        return View(self.view.crop)

    def rounding(self) -> Rounding | None:
        """How the coder may turn its levels into bytes, or None if they must first be blended here."""
        return None

    def unfiltered_step(self) -> float:
        """The coarsest step at which the view reduces its crop enough to hide the restoration filter."""
        view = self.view
        if view.size:
            reduction = min(map(operator.truediv, self.cropped, view.size))
            return _UNFILTERED_STEP * reduction if reduction >= _UNFILTERED_REDUCTION else 0
        return math.inf if view.scale.denominator >= _UNFILTERED_REDUCTION * view.scale.numerator else 0

    @abstractmethod
    def share(self, packed: Packed, corner: Corner, tile: Tile) -> list[Piece]:
        """A piece for each of some images, from the part of a tile that lies at this corner of the crop."""

    def finish(self, *images: Tensor) -> Tensor:
        """The samples of the view, from the images that the pieces make up."""
        return images[0]

    def of_whole(self, drawn: Tensor) -> Tensor:
        """The view of a file of one tile, from what its coder drew of the ``region``."""
        assert self.file.whole is not None
        pieces = self._pieces(drawn, self.file.whole, self.region.view, (0, 0))
        return self._finished([piece.pixels for piece in pieces])

    def of_tiles(self) -> Tensor:
        """The view of a file of several tiles, which are drawn a few at a time."""
        file, region = self.file, self.region
        crop = region.view.crop or Rectangle(0, 0, *file.shape[1:])
        start = None if region.start is None else resize(region.start, *file.shape[1:])

        def pieces_of(tile: Tile) -> list[Piece]:
            wanted = crop.overlap(tile.place)
            view = View(None if wanted == tile.place else wanted.within(tile.place), region.view.scale)
            part = region._replace(view=view, start=None if start is None else tile.place.cut(start))
            (drawn,) = draw([tile], part)
            return self._pieces(drawn, tile, view, wanted.within(crop)[:2])

        images: list[Tensor] = []
        for pieces in file.each_tile(pieces_of, crop, region.device, [] if start is None else [start]):
            with on_this_thread():
                images = images or [pixels.new_zeros(len(pixels), *self.size) for pixels, _, _ in pieces]
                for image, (pixels, corner, overlaps) in zip(images, pieces, strict=True):
                    target = Rectangle(*corner, *pixels.shape[1:]).cut(image)
                    (target.add_ if overlaps else target.copy_)(pixels)
        return self._finished(images)

    def _finished(self, images: list[Tensor]) -> Tensor:
        samples = self.finish(*images)  # Measurements are drawn on the CPU, whatever the device.
        samples = modes.in_mode(samples, self.mode) if self.mode else samples
        return samples if samples.device == self.region.device else samples.to(self.region.device)

    def _pieces(self, drawn: Tensor, tile: Tile, view: View, corner: Corner) -> list[Piece]:
        outliers, missing = tile.outliers(), tile.missing()
        missing = view.crop.cut(missing) if view.crop and missing is not None else missing
        packed = Packed(drawn, outliers and outliers.cropped(view.crop), view.scale, missing)
        return self.share(packed, corner, tile)


class _DrawnAtScale(Assembly):
    """The coder draws each tile at the wanted scale, so the pieces only have to be laid side by side."""

    def rounding(self) -> Rounding:
        return Rounding()

    def drawn_view(self) -> View:
        return View(self.view.crop, self.view.scale)

    def share(self, packed: Packed, corner: Corner, tile: Tile) -> list[Piece]:
        samples = self.mapping.cast(self.mapping.unpack(packed, self.dtype), self.dtype)
        if packed.scale != 1:
            corner = scaled_length(corner[0], packed.scale), scaled_length(corner[1], packed.scale)
        return [Piece(samples, corner)]


class _Picked(Assembly):
    """Each new pixel takes the sample under its centre, or for ``"nearest"`` that under its corner."""

    def unfiltered_step(self) -> float:
        return 0  # Nothing is averaged.

    def rounding(self) -> Rounding:
        return Rounding()

    def share(self, packed: Packed, corner: Corner, tile: Tile) -> list[Piece]:
        samples = self.mapping.cast(self.mapping.unpack(packed, self.dtype), self.dtype)
        return [
            Piece(*nearest_part(samples, corner, self.cropped, self.view, self.interpolation != "nearest"))
        ]


class _Averaged(Assembly):
    """Measurements are filtered bilinearly, without their no-data values. Those are picked instead."""

    def share(self, packed: Packed, corner: Corner, tile: Tile) -> list[Piece]:
        samples = self.mapping.unpack(packed, self.dtype)
        weighted = rasters.weighted(samples, self.mapping.nodata)
        sums = resample_part(weighted, corner, self.cropped, self.size, "bilinear")
        closest = nearest_part(samples, corner, self.cropped, View(size=self.size))
        return [Piece(*sums, overlaps=True), Piece(*closest)]

    def finish(self, *images: Tensor) -> Tensor:
        sums, closest = images
        is_unrounded = self.dtype and self.dtype.is_floating_point and self.dtype != closest.dtype
        means = rasters.averaged(
            sums, closest, sums.dtype if is_unrounded else closest.dtype, self.mapping.nodata
        )
        return self.mapping.cast(means, self.dtype)


class _Filtered(Assembly):
    """Shades are filtered to a size, or across tiles to a scale below 1."""

    def rounding(self) -> Rounding | None:
        if not (self.file.whole and self.view.size) or self.keeps_alpha:
            return None
        return Rounding(taps_between(self.cropped, self.size, self._filter()))

    @property
    def keeps_alpha(self) -> bool:
        """Whether colours may have to be weighted by an alpha channel, so that hidden ones do not show."""
        return _keeps_alpha(self.file, self.mode)

    def share(self, packed: Packed, corner: Corner, tile: Tile) -> list[Piece]:
        if self.region.rounding and packed.numbers.dtype is torch.uint8:  # The coder has done it.
            return [Piece(packed.numbers, corner)]
        values, whole = self.mapping.unpack(packed, self.dtype).float(), self.cropped
        if not self.view.size:
            # At a scale, the last new pixels reach beyond the image, so the tiles at its end are padded.
            whole = round(self.size[0] / self.view.scale), round(self.size[1] / self.view.scale)
            sides = zip(corner, values.shape[1:], self.cropped, whole, strict=True)
            values = pad_to(values, *(far - at if at + side == end else side for at, side, end, far in sides))
        if self.keeps_alpha:
            values = modes.premultiplied(values, self.mapping.peak)
        return [Piece(*self._resampled(values, corner, whole), overlaps=True)]

    def finish(self, *images: Tensor) -> Tensor:
        values = modes.unpremultiplied(images[0]) if self.keeps_alpha else images[0]
        return self.mapping.cast(values, self.dtype)

    def _resampled(self, values: Tensor, corner: Corner, whole: tuple[int, int]) -> tuple[Tensor, Corner]:
        return resample_part(values, corner, whole, self.size, self._filter(), (0, self.mapping.peak))

    def _filter(self) -> Filter:
        if self.view.size:
            return "bicubic" if self.interpolation == "bicubic" else "bilinear"
        if self.view.scale.numerator == 1:
            return "area"
        return "bilinear" if self.mapping.windows else "bicubic"  # Negative lobes would ring around outliers.


class _FilteredPart(_Filtered):
    """A part of a whole image at a size. Only what the filter reads for that part is drawn."""

    def __init__(self, file: File, mapping: Mapping, request: Request) -> None:
        assert request.view.size and request.part
        self.interpolation, self.view, part = request.interpolation, request.view, request.part
        down, across = taps_between(file.shape[1:], request.view.size, self._filter())
        (down, rows), (across, columns) = (
            taps_for(down, part.top, part.height),
            taps_for(across, part.left, part.width),
        )
        self.taps, self.read = (down, across), Rectangle(rows.start, columns.start, len(rows), len(columns))
        super().__init__(file, mapping, request)

    def drawn_view(self) -> View:
        return View(self.read)

    def rounding(self) -> Rounding:
        return Rounding(self.taps)

    def _resampled(self, values: Tensor, corner: Corner, whole: tuple[int, int]) -> tuple[Tensor, Corner]:
        return filtered(values, *self.taps, (0, self.mapping.peak)), corner


class _Enlarged(Assembly):
    """The surroundings of the crop are put together from their tiles, and then enlarged as one."""

    def __init__(self, file: File, mapping: Mapping, request: Request) -> None:
        self.crop = request.view.crop or Rectangle(0, 0, *file.shape[1:])
        self.seen = surroundings(self.crop, *file.shape[1:])
        super().__init__(file, mapping, request)
        self.size = self.seen.height, self.seen.width

    def drawn_view(self) -> View:
        return View(self.seen)

    def share(self, packed: Packed, corner: Corner, tile: Tile) -> list[Piece]:
        levels = packed.numbers
        images = [
            levels,
            torch.full_like(levels[:1], self.file.coder.largest_seam(tile.symbols(lazily=True))),
        ]
        if self.mapping.windows:
            images += packed.outliers or Outliers.none(levels.shape)
        return [Piece(image, corner) for image in images]

    def finish(self, *images: Tensor) -> Tensor:
        assert self.file.header.tiles is not None
        (levels, seams, *beyond), seen, crop = images, self.seen, self.crop.within(self.seen)
        outliers = Outliers(*beyond).cropped(crop) if beyond and beyond[0].any() else None

        # Enlarging sharpens, so it would bring out the faint seams between tiles.
        tile_height, tile_width = self.file.header.tiles.tiling[2:]
        rows, columns = range(-seen.top, seen.height, tile_height), range(-seen.left, seen.width, tile_width)
        levels = deblocked(levels, seams, rows, columns)

        scale = Fraction(self.view.scale)
        large = Packed(enlarged(levels[None], scale, crop)[0], outliers, scale)
        return self.mapping.cast(self.mapping.unpack(large, self.dtype), self.dtype)


def assembly_for(file: File, request: Request, mapping: Mapping | None = None) -> Assembly:
    """The way to a request's view of a file, whose samples are read through its own mapping or another."""
    view, mapping, interpolation = request.view, mapping or file.mapping, request.interpolation
    if request.indices:
        mapping = mapping.as_labels(file.shape[0], file.is_lossless())
    if request.dtype:
        mapping.check_dtype(request.dtype, file.dtype)
    if request.mode and isinstance(mapping, Labels):
        request = request._replace(mode=None)
    elif request.mode:
        modes.check_has_mode(request.mode, file.header.shape[0], file.dtype)
        request = request._replace(dtype=request.dtype or torch.uint8)
    if interpolation and view.scale != 1:
        request = request._replace(view=(view := View(view.crop, size=view.output_size(*file.shape[1:]))))
    is_picked = interpolation in ("nearest", "nearest-exact")
    blending = Blending.NEVER if is_picked else mapping.blending(view, request.dtype)
    is_resized = view.size != view.cropped_size(*file.shape[1:]) if view.size else view.scale != 1
    if request.indices and is_resized and blending is not Blending.NEVER and file.is_exact():
        warn(
            "resizing blends the values of this exact image, despite indices=True; "
            "if they are class numbers, encode it with labels=True"
        )
    kind: type[Assembly]
    if not is_resized:
        kind = _DrawnAtScale
    elif blending is Blending.NEVER:
        kind = _Picked
    elif blending is Blending.AVERAGE:
        kind = _Averaged
    elif request.part and file.whole and not (view.crop or _keeps_alpha(file, request.mode)):
        kind = _FilteredPart
    elif view.size or (view.scale < 1 and file.coder.allows_tiles and _keeps_alpha(file, request.mode)):
        kind = _Filtered
    elif file.whole or _reduces_tiles_apart(view):
        kind = _DrawnAtScale
    else:
        kind = _Enlarged if view.scale > 1 else _Filtered
    return kind(file, mapping, request)


def draw(tiles: Sequence[Tile], region: Region) -> Sequence[Tensor]:
    """The same region of some tiles, which come from files of one ``kind``."""
    coder, shape = tiles[0].coder, tiles[0].shape
    if len(tiles) > 1:
        symbols = coder.read_lazily([tile.payload for tile in tiles], shape)
    else:
        symbols = tiles[0].symbols(lazily=True)
    with full_precision(region.device):
        return coder.draw(symbols, shape, region)


def _reduces_tiles_apart(view: View) -> bool:
    """Whether the scale is a reduction by a whole factor, of which no pixel covers two tiles."""
    return view.scale.numerator == 1 and math.gcd(UNIT, *(view.crop or ())[:2]) % view.scale.denominator == 0


def _keeps_alpha(file: File, mode: modes.Mode | None) -> bool:
    """Whether a file has a channel that can be alpha, and the result keeps it as that.

    A palette's transparent entry is often a class with a colour of its own, so there the mode must say so.
    """
    if file.header.shape[0] not in modes.WITH_ALPHA:
        return False
    return mode == "RGBA" if mode else not file.header.records.palette
