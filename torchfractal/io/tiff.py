"""Reading TIFF files with tifffile, and writing them: ordinary pictures with Pillow, others with tifffile."""

import io
from contextlib import suppress
from typing import IO, Any

import torch
from numpy.typing import NDArray
from PIL import ExifTags, Image

from torchfractal._support.errors import LossWarning, warn
from torchfractal.bitstream.records import Metadata
from torchfractal.images.picture import USE_ZARR, Picture
from torchfractal.io import exif, tiff_colours, tiff_descriptions, tiff_pages, tiff_samples, tiff_tags
from torchfractal.io.pillow import pil_of, pillow_holds, saved
from torchfractal.io.reading import start_of, warn_of_frames
from torchfractal.io.tiff_tags import GDAL_NODATA, ExtraSample, Photometric, Unit

_Tag = ExifTags.Base
_CLASSIC_BYTES = 2**32 - 2**26  # more samples need BigTIFF


def read(
    file: IO[bytes], name: str, *, lossless: bool, metadata: bool, refuse_pages: bool = False
) -> Picture | None:
    """Read a TIFF file's first image as a raw ``Picture``, or return None if the file is not TIFF.

    Further frames give a warning, or with ``refuse_pages`` a ``ValueError``.
    """
    if start_of(file, 4) not in tiff_pages.SIGNATURES:
        return None
    with tiff_pages.layout_of(file) as layout:
        page = layout.page
        if refuse_pages and layout.frames > 1:
            raise ValueError(
                f"it has {layout.frames} frames, and only frame 1 can be kept; encode each frame by itself, "
                f"write them as the bands of one page, or {USE_ZARR}"
            )
        tiff_samples.check_supported(page)
        samples, nodata = _samples_and_nodata(layout, name)

        warn_of_frames(name, layout.frames)
        if layout.is_cut_short:
            warn(
                f"{name} is damaged or truncated, and its later pages are missing; get the whole file",
                LossWarning,
            )
        if lossless and layout.has_mask:
            warn(f"the mask of {name} is not kept; give its pixels a no-data value, or store it by itself")
        picture = tiff_colours.picture_of(samples, nodata, page, name, lossless)
        if metadata:
            is_nodata_changed = str(picture.nodata) != str(nodata)  # As text, since it may be NaN.
            kept = Metadata(
                exif=tiff_tags.exif_of(page, name, without=[GDAL_NODATA] if is_nodata_changed else []),
                xmp=exif.upright_xmp(tiff_tags.bytes_of(page, _Tag.XMLPacket) or b""),
                resolution=tiff_tags.resolution_of(page),
            )
            picture = picture._replace(metadata=kept)
        return picture._replace(orientation=tiff_tags.orientation_of(page))


def serialise(picture: Picture) -> bytes:
    """Return the bytes of an uncompressed TIFF file for 1 to 16 channels of any dtype that NumPy has."""
    tags = _tags(picture)
    if pillow_holds(picture.pixels):
        return saved(pil_of(picture), "TIFF", icc_profile=picture.icc_profile, tiffinfo=dict(tags))
    data = _written(picture)
    if not picture.metadata.exif:
        return data
    # tifffile cannot write EXIF's directories, so Pillow writes one with all tags. It goes in front of the
    # file, and Pillow moves the offsets of the strips by its length.
    layout = Image.Exif()
    layout.load(data)
    for tag in layout.keys() - tags.keys():
        tags[tag] = layout[tag]
    tags.endian = layout.endian
    return tags.tobytes().removeprefix(exif.PREFIX) + data


def kept_exif(picture: Picture, losses: list[str]) -> bytes | None:
    """Return the part of a picture's EXIF that holds for its TIFF file, and add the rest to ``losses``."""
    if not (block := picture.metadata.exif):
        return None
    if picture.pixels.nbytes > _CLASSIC_BYTES:
        losses.append("cannot hold EXIF beside 4 GB of samples; it stays in the .frac file")
        return None
    with suppress(Exception):  # A malformed block is reported when it is written.
        tags = Image.Exif()
        tags.load(block)
        if tiff_descriptions.remove_stale(tags, picture.samples):
            losses.append("cannot hold the description of the source's pages; it stays in the .frac file")
        return exif.upright_exif(tags)
    return block


def _samples_and_nodata(layout: tiff_pages.Layout, name: str) -> tuple[NDArray[Any], float | None]:
    """Read an image's samples ``[H, W, C]``, and the no-data value that fills what the file leaves out."""
    values = tiff_tags.nodata_of(layout.page, name)
    nodata = values[0] if values else None
    samples = tiff_samples.read_samples(layout, nodata)
    if len(values) > 1 and (samples == values[1]).any():  # The tag's text was not rounded after all.
        return tiff_samples.read_samples(layout, values[1]), values[1]
    return samples, nodata


def _tags(picture: Picture) -> Image.Exif:
    """Return the tags that describe a picture in its TIFF file: EXIF, XMP, resolution and no-data value."""
    tags, metadata = Image.Exif(), picture.metadata
    tags.load(metadata.exif or b"")
    # These become the file's own tags, so those that describe another file's layout must go.
    tags = exif.descriptive_tags(tags)
    camera = tags.get(ExifTags.IFD.Exif, {})
    for tag, side in zip((_Tag.ExifImageHeight, _Tag.ExifImageWidth), picture.pixels.shape[1:], strict=True):
        if tag in camera:
            camera[tag] = side
    if picture.nodata is not None:
        tags[GDAL_NODATA] = str(picture.nodata)
    if metadata.xmp:
        tags[_Tag.XMLPacket] = metadata.xmp
    if resolution := metadata.resolution:
        tags[_Tag.XResolution], tags[_Tag.YResolution] = resolution.x, resolution.y
        tags[_Tag.ResolutionUnit] = Unit.INCH if resolution.per_inch else Unit.NONE
    return tags


def _written(picture: Picture) -> bytes:
    """Write a picture with tifffile, with all its metadata but the EXIF, and return the file's bytes."""
    import tifffile

    pixels, xmp, resolution = picture.pixels, picture.metadata.xmp, picture.metadata.resolution
    bands, is_bool = len(pixels), pixels.dtype == torch.bool
    colours = 3 if bands in (3, 4) and not is_bool else 1
    # Only a 16-bit picture's last channel is alpha: GIS programs would hide a raster's pixels by it.
    extra = ExtraSample.ALPHA if pixels.dtype == torch.uint16 and bands <= 4 else ExtraSample.UNSPECIFIED
    options: dict[str, Any] = {}
    if resolution:
        unit = Unit.INCH if resolution.per_inch else Unit.NONE
        options = {"resolution": resolution[:2], "resolutionunit": unit}
    if is_bool:  # tifffile packs bits by plane.
        samples, layout = pixels.squeeze(0), "separate"
    else:
        samples, layout = pixels.permute(1, 2, 0).squeeze(2), "contig"
    tags: list[Any] = [(_Tag.XMLPacket, "B", len(xmp), xmp, True)] if xmp else []
    if picture.nodata is not None:
        tags.append((GDAL_NODATA, "s", 0, str(picture.nodata), True))
    buffer = io.BytesIO()
    tifffile.imwrite(
        buffer,
        samples.numpy(),
        bigtiff=pixels.nbytes > _CLASSIC_BYTES,
        photometric=Photometric.RGB if colours == 3 else Photometric.MIN_IS_BLACK,
        planarconfig=None if bands == 1 else layout,
        extrasamples=[extra] * (bands - colours) or None,
        iccprofile=picture.icc_profile,
        extratags=tags,
        metadata=None,
        software=False,
        **options,
    )
    return buffer.getvalue()
