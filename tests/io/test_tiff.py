import io
import itertools
import struct
import warnings

import numpy as np
import pytest
import tifffile
import torch
from PIL import ExifTags, Image, ImageOps

from tests.pictures import photo
from tests.rasters import DTYPES, raster, same
from tests.tiffs import by_tags, no_data, one_page, packed, pages, with_tag, written
from torchfractal import encode
from torchfractal._support.errors import LossWarning
from torchfractal.codec.decoding import decode_picture
from torchfractal.images.view import check_view
from torchfractal.io.files import read_image, read_picture, read_stored, stated_shape, write_picture
from torchfractal.io.orientation import upright
from torchfractal.io.pillow import from_pil, to_pil
from torchfractal.io.reduction import reduced

pytestmark = pytest.mark.filterwarnings("error")

Tag = ExifTags.Base


def raw(file):
    return upright(read_stored(file, lossless=True, metadata=False)).pixels


LAYOUTS = [
    {},
    {"planar": True},
    {"planar": True, "compression": "zlib", "byteorder": ">"},
    {"tile": (16, 16), "compression": "zstd"},
    {"tile": (16, 16), "planar": True},
    {"compression": "lzw", "rowsperstrip": 3, "bigtiff": True},
    {"bigtiff": True, "byteorder": ">"},
]


@pytest.mark.parametrize("dtype", DTYPES)
def test_samples_are_the_files_in_every_layout(dtype):
    for bands, layout in itertools.product((1, 2, 3, 13), LAYOUTS):
        samples = raster(dtype, bands)
        file = one_page(samples, photometric="rgb" if bands == 3 else "minisblack", **layout)
        assert same(raw(file), samples), (bands, layout)


@pytest.mark.parametrize("extra", [["unspecified"], ["unassalpha"], ["unassalpha", "unspecified"]])
@pytest.mark.parametrize("planar", [False, True])
def test_every_sample_beside_rgb_is_a_band(extra, planar):
    samples = raster("u1", 3 + len(extra))
    assert same(read_image(one_page(samples, planar, "rgb", extrasamples=extra)), samples)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("f4", {"compression": "zlib", "predictor": True}),
        ("i2", {"compression": "lzw", "predictor": True}),
        ("u1", {"compression": "lerc"}),
        ("u1", {"compression": "png"}),
    ],
)
def test_predictors_and_rarer_compressions(dtype, options):
    assert same(raw(one_page(raster(dtype), **options)), raster(dtype))


def test_12_bits_keep_their_values():
    file = with_tag(
        with_tag(one_page(np.array([[[0x12, 0x34, 0x56]] * 2], "u1")), "BitsPerSample", 12), "ImageWidth", 2
    )
    assert read_image(file).tolist() == [[[0x123, 0x456]] * 2]


@pytest.mark.parametrize(
    ("mode", "compression"),
    [("1", "group4"), ("P", "tiff_lzw"), ("CMYK", "raw"), ("YCbCr", "jpeg"), ("RGB", "jpeg"), ("LAB", "raw")],
)
def test_ordinary_pictures_are_as_pillow_shows_them(mode, compression):
    to_pil(photo()).convert(mode).save(
        file := io.BytesIO(), "TIFF", compression=compression, icc_profile=None
    )
    expected = np.atleast_3d(Image.open(file).convert("L" if mode == "1" else "RGB"))
    file.seek(0)
    assert same(read_image(file).permute(1, 2, 0), expected)


@pytest.mark.parametrize(
    ("dtype", "bands", "options", "meaning"),
    [
        ("u2", 3, {"photometric": "cielab"}, "CIELAB samples"),
        ("u2", 1, {"photometric": "palette", "colormap": np.zeros((3, 65536), "u2")}, "PALETTE samples"),
        ("u2", 4, {"photometric": "rgb", "extrasamples": ["assocalpha"]}, "premultiplied"),
    ],
)
def test_colours_that_cannot_be_converted_stay_as_they_are(dtype, bands, options, meaning):
    with pytest.warns(UserWarning, match=meaning) as caught:
        assert same(raw(one_page(raster(dtype, bands), **options)), raster(dtype, bands))
    assert [warning.category for warning in caught] == [UserWarning]


@pytest.mark.parametrize("orientation", range(1, 9))
def test_any_samples_are_turned_upright(orientation):
    samples = raster("i4", 2)
    tags = [(Tag.Orientation, "H", 1, orientation)]
    picture = read_picture(one_page(samples, extratags=tags, resolution=(30, 60)), raw=True, metadata=True)
    for band, found in zip(samples, picture.pixels, strict=True):
        image = Image.fromarray(band)
        image.getexif()[Tag.Orientation] = orientation
        assert same(found, ImageOps.exif_transpose(image))
    assert picture.metadata.resolution[:2] == ((60, 30) if orientation > 4 else (30, 60))


@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_overviews_masks_and_thumbnails_are_no_frames(dtype):
    image = raster(dtype)[0]
    overview, mask = (image[::2, ::2], {"subfiletype": 1}), (image > 0, {"subfiletype": 4, "photometric": 4})
    with pytest.warns(UserWarning, match="the mask of"):
        assert same(raw(pages((image, {}), mask, overview))[0], image)
    assert same(raw(pages(overview, (image, {})))[0], image)
    assert same(raw(pages((image[::3, ::3], {"subfiletype": 1, "subifds": 1}), (image, {})))[0], image)
    assert same(from_pil(Image.open(pages((image, {}), overview)), raw=True).pixels[0], image)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize(
    "kind", [{"imagej": True}, {"imagej": True, "truncate": True}, {"ome": True, "compression": "zlib"}, {}]
)
def test_channels_are_bands_and_other_axes_are_frames(dtype, kind):
    stack, grey = raster(dtype, 10).reshape(2, 5, 20, 23), {"photometric": "minisblack"}
    assert same(raw(written(stack[0], metadata={"axes": "CYX"}, **grey, **kind)), stack[0])
    with pytest.warns(LossWarning, match="2 frames, and only frame 1 .*zarr.Frac"):
        assert same(raw(written(stack, metadata={"axes": "ZCYX"}, **grey, **kind)), stack[0])
    with pytest.warns(LossWarning, match="5 frames"):
        assert same(raw(written(stack[0], metadata={"axes": "ZYX"}, **grey, **kind)), stack[0, :1])


def test_channels_may_be_the_slowest_axis():
    stack = raster("u2", 10).reshape(2, 5, 20, 23)
    with pytest.warns(LossWarning, match="5 frames"):
        assert same(raw(written(stack, ome=True, metadata={"axes": "CZYX"})), stack[:, 0])


@pytest.mark.parametrize("dtype", ["u1", "i2"])
def test_unflagged_pages_are_frames_whatever_their_size(dtype):
    image = raster(dtype, 1, 64, 64)[0]
    with pytest.warns(LossWarning, match="3 frames"):
        assert same(raw(pages((image, {}), (image[::2, ::2], {}), (image[:9], {})))[0], image)


def test_the_slices_of_a_volume_are_frames():
    volume = raster("u1", 5)
    with pytest.warns(LossWarning, match="5 frames"):
        assert same(raw(written(volume, volumetric=True, photometric="minisblack")), volume[:1])


def test_an_array_that_tifffile_stored_by_rows_is_one_image():
    samples = raster("u2", 6)
    assert same(raw(written(samples.transpose(1, 2, 0))), samples)


def test_the_other_files_of_an_ome_dataset_are_not_opened(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    planes = "".join(
        f'<TiffData FirstC="{c}" PlaneCount="1"><UUID FileName="{c}.tif">urn:uuid:{c}</UUID></TiffData>'
        for c in range(2)
    )
    pixels = 'DimensionOrder="XYCZT" Type="uint16" SizeX="23" SizeY="20" SizeC="2" SizeZ="1" SizeT="1"'
    for c, band in enumerate(raster("u2", 2)):
        xml = f'<OME UUID="urn:uuid:{c}"><Image><Pixels {pixels}>{planes}</Pixels></Image></OME>'
        tifffile.imwrite(f"{c}.tif", band, description=xml, metadata=None)
    assert same(torch.cat([raw("0.tif"), raw("1.tif")]), raster("u2", 2))


def test_a_description_of_a_billion_planes_allocates_none():
    image = raster("u2")
    ome = tifffile.tiffcomment(written(image[0], ome=True)).replace('SizeT="1"', 'SizeT="1000000000"')
    assert same(raw(one_page(image, description=ome)), image)
    shape = '{"shape": [1000000000, 20, 23], "truncated": true}'
    with pytest.warns(LossWarning, match="frames"):
        assert same(raw(one_page(image, description=shape)), image)


def test_tiles_that_gdal_leaves_out_hold_no_data(caplog):
    tiles = iter([np.ones((16, 16), "f4"), None])
    found = raw(
        written(tiles, shape=(16, 32), dtype="f4", tile=(16, 16), compression="zlib", **no_data("-3.4e+38"))
    )
    assert same(found[0, 0, 15:17], np.array([1, -3.4e38], "f4"))
    assert not caplog.records


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: one_page(raster("u2", 17)),
            "at most 16 bands, but this one has 17; .*torchfractal.zarr.Frac",
        ),
        (lambda: written(raster("u2", 17), imagej=True, metadata={"axes": "CYX"}), "has 17; .*zarr"),
        (lambda: written(np.ones((4, 4), "c8")), "64 bits of COMPLEXIEEEFP, are not supported"),
        (
            lambda: with_tag(one_page(raster("u2")), "Compression", 34661),
            "compression, JBIG, is not supported",
        ),
        (lambda: with_tag(one_page(raster("u2")), "ImageWidth", 1 << 30), "MAX_IMAGE_PIXELS"),
        (lambda: with_tag(one_page(raster("u2"), tile=(16, 16)), "TileWidth", 1 << 30), "MAX_IMAGE_PIXELS"),
        (lambda: io.BytesIO(one_page(raster("u2", 5)).read()[:-9]), "truncated"),
        (lambda: io.BytesIO(one_page(raster("u2"), compression="zlib").read()[:-9]), "truncated"),
        (lambda: with_tag(one_page(raster("u2"), tile=(16, 16)), "ImageLength", 99), "4 of its 14"),
    ],
)
def test_refusals_name_their_cause(make, message):
    with pytest.raises(ValueError, match=message):
        read_image(make())


def test_a_stack_that_is_cut_short_says_so():
    data = pages(*[(band, {}) for band in raster("u2", 2)]).read()
    (second,) = struct.unpack_from("<I", data, 10 + 12 * data[8])
    with pytest.warns(LossWarning, match="truncated, and its later pages are missing"):
        assert same(raw(io.BytesIO(data[:second])), raster("u2", 2)[:1])


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "f4"])
def test_an_image_that_the_caller_opened_is_exact_or_gives_a_warning(dtype):
    kinds = [("minisblack", []), ("minisblack", [0]), ("minisblack", [2]), ("rgb", []), ("rgb", [0])]
    opened = 0
    for (photometric, extra), layout in itertools.product(kinds, LAYOUTS[:-1]):
        samples = raster(dtype, len(extra) + (3 if photometric == "rgb" else 1))
        file = one_page(samples, photometric=photometric, extrasamples=extra or None, **layout)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", LossWarning)
            try:
                pixels = from_pil(Image.open(file), raw=True).pixels
            except (OSError, ValueError):  # Pillow refuses it.
                continue
        opened += 1
        assert np.array_equal(pixels, samples, equal_nan=True) != bool(caught), (photometric, extra, layout)
    assert opened


@pytest.mark.parametrize("bigtiff", [False, True])
def test_a_rasters_tags_come_back(tmp_path, bigtiff):
    tags = [(33550, "d", 3, (30.0, 30.0, 0.0)), (34735, "H", 4, (1, 1, 0, 0)), (42113, "s", 0, "-9999")]
    file = one_page(raster("i2", 6), extratags=[*tags, (700, "B", 4, b"<x/>")], bigtiff=bigtiff)
    write_picture(read_picture(file, raw=True, metadata=True), tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert same(tiff.asarray().transpose(2, 0, 1), raster("i2", 6))
        assert [tiff.pages[0].tags.valueof(tag[0]) for tag in tags] == [tag[3] for tag in tags]
        assert tiff.pages[0].tags.valueof(700) == b"<x/>"


def test_a_description_of_the_sources_pages_is_not_written(tmp_path):
    samples, path = raster("u2", 5), tmp_path / "a.tif"
    shaped = written(samples, photometric="minisblack", planarconfig="separate")
    write_picture(read_picture(shaped, metadata=True), path)
    assert same(tifffile.imread(path).transpose(2, 0, 1), samples)
    with pytest.warns(UserWarning, match="description of the source's pages"):
        write_picture(read_picture(written(samples, ome=True, metadata={"axes": "CYX"}), metadata=True), path)
    assert same(tifffile.imread(path).transpose(2, 0, 1), samples)


@pytest.mark.parametrize("options", [{"rowsperstrip": 7}, {"tile": (16, 16)}], ids=str)
@pytest.mark.parametrize(("bands", "planar"), [(1, False), (3, True), (3, False)])
def test_lerc_keeps_its_nan(options, bands, planar):
    samples = np.random.default_rng(0).normal(size=(bands, 20, 37)).astype("f4")
    samples[:, 3:18, 30:] = np.nan
    read = read_image(one_page(samples, planar, compression="lerc", **options))
    assert np.array_equal(read.numpy(), samples, equal_nan=True)


def test_a_mask_and_a_deep_palette_are_not_dropped_in_silence():
    indices = np.zeros((8, 8), "u1")
    with pytest.warns(UserWarning, match="mask of"):
        read_picture(pages((indices, {}), (indices == 0, {"subfiletype": 4})), lossless=True)
    with pytest.warns(UserWarning, match="narrowed to 8"):
        read_picture(written(indices, colormap=np.arange(768, dtype="u2").reshape(3, 256)), lossless=True)


def test_georeferencing_is_left_out_where_it_would_be_wrong():
    file = written(np.ones((8, 8), "f4"), extratags=[(33550, "d", 3, (30, 30, 0)), (42113, "s", 0, "-1")])
    code = encode(file, max_error=0, metadata=True)

    def tags(picture):
        (exif := Image.Exif()).load(picture.metadata.exif)
        return {33550, 42113} & exif.keys()

    assert tags(whole := decode_picture(code)) == {33550, 42113}
    with pytest.warns(UserWarning, match="position on the map"):
        assert tags(decode_picture(code, check_view((2, 2, 4, 4), 1, None))) == {42113}
    with pytest.warns(UserWarning, match="position on the map"):
        assert tags(reduced(whole, 4, lossless=False)) == {42113}


def test_the_stated_shape_counts_pages_that_are_bands(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((6, 8, 9), "u2"), imagej=True, metadata={"axes": "CYX"})
    assert stated_shape(tmp_path / "a.tif") == ((6, 8, 9), 2)


def relinked(file, source, target):
    """The file in which page ``source`` names page ``target`` as the next."""
    with tifffile.TiffFile(file) as tiff:
        page, sizes = tiff.pages[source], tiff.tiff
        pointer = page.offset + sizes.tagnosize + sizes.tagsize * len(page.tags)
        struct.pack_into(
            sizes.offsetformat, data := bytearray(file.getvalue()), pointer, tiff.pages[target].offset
        )
    return io.BytesIO(data)


@pytest.mark.parametrize("options", [{}, {"bigtiff": True, "byteorder": ">"}], ids=str)
def test_a_page_that_follows_itself_is_one_image(options):
    assert same(raw(relinked(one_page(raster("u1"), **options), 0, 0)), raster("u1"))


@pytest.mark.parametrize(("count", "target"), [(3, 0), (3, 2), (150, 20)])
def test_each_page_of_a_loop_counts_once(count, target):
    stack = raster("u1", count, 2, 2)
    file = relinked(pages(*[(band, {}) for band in stack]), count - 1, target)
    with pytest.warns(LossWarning, match=f"has {count} frames"):
        assert same(raw(file), stack[:1])
    with pytest.warns(LossWarning, match=f"has {count} frames"):
        assert same(from_pil(Image.open(file)).pixels, stack[:1])


def test_a_page_that_is_its_own_subifd_is_one_image():
    image = raster("u1")[0]
    file = pages((image, {"subifds": 1}), (image[::2], {"subfiletype": 1}))
    assert same(raw(with_tag(file, "SubIFDs", 8))[0], image)


@pytest.mark.parametrize("description", [None, '{"shape": [20, 23]}'])
@pytest.mark.parametrize("rows", [20, 7])
def test_an_image_in_a_subifd_is_a_frame(description, rows):
    first, second = raster("u2", 2)
    main = first, {"subifds": 1, "description": description}
    with pytest.warns(LossWarning, match="2 frames"):
        assert same(raw(pages(main, (second[:rows], {})))[0], first)
    assert same(raw(pages(main, (second[::2], {"subfiletype": 1})))[0], first)


def test_pages_can_be_refused():
    with pytest.raises(ValueError, match=r"it has 5 frames.*bands of one page.*zarr"):
        encode(pages(*[(band, {}) for band in raster("u2", 5)]), max_error=1)
    channels = written(raster("u2", 5), imagej=True, metadata={"axes": "CYX"})
    assert same(read_picture(channels, raw=True).pixels, raster("u2", 5))


@pytest.mark.parametrize("description", ['{"shape": oops', '{"shape": [3, 7]}', "<OME></OME>"])
def test_a_false_description_is_ignored(description):
    assert same(raw(one_page(raster("u1"), description=description)), raster("u1"))


@pytest.mark.parametrize("data", [b"II*\0", b"II*\0\0\0\0\0", b"MM\0*\0\0\0\x08\0\0\0\0\0\0"])
def test_a_file_without_an_image_is_refused(data):
    with pytest.raises(ValueError, match="damaged or truncated: its TIFF tags describe no image"):
        read_image(io.BytesIO(data))


@pytest.mark.parametrize("dtype", ["u1", "i2", "f4"])
@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("layout", [{"tile": (16, 16)}, {"rowsperstrip": 16}, {"rowsperstrip": 32}], ids=str)
def test_what_a_sparse_file_leaves_out_holds_no_data(dtype, compression, layout):
    expected = np.full((1, 32, 32), 7, dtype)
    file = one_page(expected, compression=compression, **layout, **no_data("99"))
    kind = "Tile" if "tile" in layout else "Strip"
    for name in (f"{kind}Offsets", f"{kind}ByteCounts"):
        values = tifffile.TiffFile(file, offset=0).pages[0].tags[name].value
        file.seek(0)
        with_tag(file, name, [0, *values[1:]])
    expected[0, : layout.get("rowsperstrip", 16), : 16 if "tile" in layout else 32] = 99
    assert same(raw(file), expected)


@pytest.mark.parametrize("counts", [None, [2, 999]])
@pytest.mark.parametrize("bits", [1, 8])
def test_the_sizes_of_uncompressed_strips_are_worked_out(bits, counts):
    rows = [[0, 1], [1, 1], [1, 0]]
    tags = {256: 2, 257: 3, 258: bits, 262: 1, 278: 2, 279: counts}
    file = by_tags(tags, packed(rows[:2], bits), packed(rows[2:], bits))
    assert (read_image(file)[0] != 0).tolist() == rows


def test_a_predictor_without_compression_is_left_over():
    assert read_image(by_tags({256: 3, 257: 1, 258: 8, 262: 1, 317: 2}, b"\1\2\3")).tolist() == [[[1, 2, 3]]]
