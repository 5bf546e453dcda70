"""A decoder of ``.frac`` files that follows the format pages, and shares no code with torchfractal.

Each module names the page that it follows, and uses that page's words. This one joins them, and has
``format.md``, "From levels to samples". A rule that a file breaks fails an ``assert``.
"""

import numpy as np

from tests.reference import adaptive, classic, container, exact, julia, measurements, records

SETTINGS, LEVELS = zip(
    (adaptive.settings, adaptive.levels),
    (classic.jacquin_settings, classic.jacquin),
    (classic.quadtree_settings, classic.quadtree),
    (classic.spatial_settings, classic.correlation),
    (classic.texture_settings, classic.correlation),
    (julia.settings, julia.levels),
    strict=True,
)


def read(data):
    """A file's parts, with the rules checked that concern several of them."""
    file = container.read(data, SETTINGS)
    if records.GRID in file.records:
        assert file.method == 0 and not file.windows and not file.exact
        assert file.version >= 4 or not file.settings.static
    elif file.method == 0:
        assert file.version >= max(adaptive.version(file.settings, tile.payload) for tile in file.tiles)
        assert not (file.exact and any(adaptive.has_tree(tile.payload) for tile in file.tiles))
    if records.TEXT in file.records:
        records.text(file.records[records.TEXT])
    if records.RESOLUTION in file.records:
        records.resolution(file.records[records.RESOLUTION])
    return file


def decode(data):
    """The image ``[C, H, W]``, in its sample type. NumPy lacks bfloat16, which comes as float32."""
    file = read(data)
    parts = [samples(file, tile) for tile in file.tiles]
    image = np.empty(file.shape, parts[0].dtype)
    for tile, part in zip(file.tiles, parts, strict=True):
        image[:, tile.rows, tile.columns] = part
    return image


def samples(file, tile):
    channels, size = file.shape[0], (tile.rows.stop - tile.rows.start, tile.columns.stop - tile.columns.start)
    if records.GRID in file.records:
        return measurements.samples(file.records[records.GRID], tile.payload, (channels, *size))
    palette = records.PALETTE in file.records and records.palette(file.records[records.PALETTE], channels)
    shape = (1 + palette.coded_alpha if palette else channels, *size)

    levels = LEVELS[file.method](file.settings, tile.payload, shape).clip(0, 255)
    if file.windows:
        low, high = np.transpose(file.windows)[:, :, None, None]
        image = np.rint(low + levels * (high - low) / 255).astype(np.uint16)
    else:
        image = np.rint(levels).astype(np.uint8)
    if tile.outliers:
        outliers, _ = exact.decode(tile.outliers, shape)
        image = np.where(outliers, (high + outliers) % 65536, image).astype(np.uint16)
    if palette:
        colours = palette.colours[image[0], :channels].transpose(2, 0, 1)
        image = np.concatenate([colours[:3], image[1:]]) if palette.coded_alpha else colours
    if records.SHIFT in file.records:
        image = measurements.shifted(file.records[records.SHIFT], image)
    if records.LABELS in file.records:
        image = image.astype(measurements.TYPES[file.records[records.LABELS][0]])
    if records.takes_mask(file.records):
        missing = exact.decode(tile.mask, shape)[0] != 0 if tile.mask else None
        image = measurements.with_no_data(file.records[records.NO_DATA], image, missing)
    return image
