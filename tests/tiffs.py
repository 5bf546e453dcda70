"""TIFF files made in memory, by tifffile and tag by tag."""

import io
import struct

import numpy as np
import tifffile


def written(array, **options):
    file = io.BytesIO()
    tifffile.imwrite(file, array, **options)
    file.seek(0)
    return file


def one_page(bands, planar=False, photometric="minisblack", **options):
    """The file of ``[C, H, W]`` samples."""
    if len(bands) > 1:
        options["planarconfig"] = "separate" if planar else "contig"
    array = bands if planar else bands.transpose(1, 2, 0)
    return written(array.squeeze(), photometric=photometric, metadata=None, **options)


def pages(*each):
    """The file of pages, each an array and its options."""
    file = io.BytesIO()
    with tifffile.TiffWriter(file) as writer:
        for array, options in each:
            writer.write(array, metadata=None, **options)
    file.seek(0)
    return file


def with_tag(file, name, value):
    with tifffile.TiffFile(file) as tiff:
        tiff.pages[0].tags[name].overwrite(value)
    file.seek(0)
    return file


def by_tags(tags, *strips):
    """The file of one page with these strips. A tag is one or more LONGs, or None to leave it out."""
    offsets = 8 + np.cumsum([0, *map(len, strips)])
    tags = {273: offsets[:-1], 279: list(map(len, strips))} | tags
    data, entries = b"".join(strips), []
    for code, value in sorted(tags.items()):
        if value is not None:
            field = np.array(value, "<u4").tobytes()
            if len(field) > 4:
                field, data = struct.pack("<I", 8 + len(data)), data + field
            entries.append(struct.pack("<HHI", code, 4, np.size(value)) + field)
    directory = struct.pack("<H", len(entries)) + b"".join(entries) + bytes(4)
    return io.BytesIO(b"II*\0" + struct.pack("<I", 8 + len(data)) + data + directory)


def packed(rows, bits):
    """The bytes of ``[H, W]`` samples of any depth, each row padded to a byte."""
    planes = np.asarray(rows)[..., None] >> np.arange(bits)[::-1] & 1
    return np.packbits(planes.reshape(len(rows), -1).astype("u1"), axis=1).tobytes()


def no_data(text):
    """The options of tifffile that write GDAL_NODATA."""
    return {"extratags": [(42113, "s", 0, text, True)]}
