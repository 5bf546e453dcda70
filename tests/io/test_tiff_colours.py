import io

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from tests.pictures import photo
from tests.rasters import raster, same
from tests.tiffs import by_tags, no_data, one_page, packed, with_tag
from torchfractal import decode, encode
from torchfractal._support.errors import LossWarning
from torchfractal.io.files import read_image, read_picture
from torchfractal.io.pillow import from_pil, to_pil

pytestmark = pytest.mark.filterwarnings("error")

COLOURS = raster("u1", 1, 3, 256)[0].astype("u2")


def saved(image, file_format="TIFF", **options):
    image.save(file := io.BytesIO(), file_format, **options)
    return file.getvalue()


@pytest.mark.parametrize("dtype", ["u1", "u2", "u4", "u8"])
def test_white_at_0_is_inverted_with_its_no_data_value(dtype):
    samples, white = raster(dtype), np.iinfo(dtype).max
    with pytest.warns(UserWarning, match="inverted"):
        picture = read_picture(one_page(samples, photometric="miniswhite", **no_data("3")), raw=True)
    assert same(picture.pixels, white - samples) and picture.nodata == white - 3


@pytest.mark.parametrize(("bits", "white"), [(1, 255), (2, 255), (4, 255), (12, 4095)])
def test_packed_samples_with_white_at_0_never_change_in_silence(bits, white):
    data = by_tags({256: 2, 257: 1, 258: bits, 262: 0}, packed([[0, 2**bits - 1]], bits)).read()
    assert read_image(io.BytesIO(data)).tolist() == [[[white, 0]]]
    with pytest.warns(UserWarning, match="inverted|scaled"):
        read_picture(io.BytesIO(data), lossless=True)


def test_alpha_is_not_inverted():
    grey, alpha = samples = raster("u2", 2)
    file = one_page(samples, photometric="miniswhite", extrasamples=["unassalpha"])
    assert same(read_image(file), np.stack([65535 - grey, alpha]))


@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_white_at_0_without_a_stated_black_is_kept_with_a_warning(dtype):
    with pytest.warns(UserWarning, match="shows as a negative"):
        assert same(read_image(one_page(raster(dtype), photometric="miniswhite")), raster(dtype))


def test_measurements_that_state_no_interpretation_are_kept():
    assert read_image(by_tags({256: 1, 257: 1, 258: 16}, b"\7\0")).item() == 7


@pytest.mark.parametrize(("bits", "step"), [(2, 85), (4, 17)])
def test_few_bits_are_scaled_and_lossless_says_so(bits, step):
    file = by_tags({256: 3, 257: 1, 258: bits, 262: 1}, packed([[0, 1, 3]], bits))
    with pytest.warns(UserWarning, match="fewer than 8 bits"):
        assert read_picture(file, lossless=True).pixels.tolist() == [[[0, step, 3 * step]]]


@pytest.mark.parametrize("factor", [1, 256, 257])
@pytest.mark.parametrize("compression", [None, "zstd"])
def test_a_colour_map_may_have_8_or_16_bits(factor, compression):
    indices = raster("u1")
    file = one_page(indices, photometric="palette", colormap=COLOURS * factor, compression=compression)
    picture = read_picture(file, lossless=True)
    assert same(picture.indexed.indices, indices) and same(
        picture.pixels, COLOURS[:, indices[0]].astype("u1")
    )


def test_the_no_data_value_of_a_palette_is_an_index():
    data = one_page(raster("u1"), photometric="palette", colormap=COLOURS, **no_data("3")).read()
    assert read_picture(io.BytesIO(data), lossless=True).nodata == 3
    with pytest.warns(UserWarning, match="no-data value .* 3, is dropped"):
        picture = read_picture(io.BytesIO(data), metadata=True)
    (tags := Image.Exif()).load(picture.metadata.exif)
    assert picture.nodata is None and 42113 not in tags


@pytest.mark.parametrize("planar", [False, True])
def test_premultiplied_colours_are_divided_by_their_alpha(planar):
    samples = np.array([[[51, 9]], [[0, 9]], [[17, 9]], [[51, 0]]], "u1").repeat(2, axis=1)
    file = one_page(samples, planar, "rgb", extrasamples=["assocalpha"])
    with pytest.warns(LossWarning, match="converted from premultiplied alpha"):
        assert read_picture(file, lossless=True).pixels[:, 0].T.tolist() == [[255, 0, 85, 51], [0, 0, 0, 0]]


@pytest.mark.parametrize("compression", ["group3", "group4", "tiff_ccitt"])
@pytest.mark.parametrize("tags", [{}, {262: 0}, {266: 2}, {274: 3}, {274: 6, 278: 8}], ids=str)
def test_a_fax_is_as_pillow_shows_it(compression, tags):
    data = saved(to_pil(photo(21, 27)).convert("1"), compression=compression, tiffinfo=tags)
    expected = ImageOps.exif_transpose(Image.open(io.BytesIO(data))).convert("L")
    assert same(read_image(io.BytesIO(data))[0], expected)


def test_a_fax_behind_its_thumbnail_is_found():
    image = to_pil(photo(21, 27)).convert("1")
    data = saved(
        image.resize((9, 7)), compression="group4", save_all=True, append_images=[image], tiffinfo={254: 0}
    )
    assert same(read_image(with_tag(io.BytesIO(data), "NewSubfileType", 1))[0], image.convert("L"))


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
def test_ycbcr_becomes_rgb(compression):
    image = to_pil(photo()).convert("YCbCr")
    with pytest.warns(LossWarning, match="converted from YCbCr"):
        pixels = read_picture(io.BytesIO(saved(image, compression=compression)), lossless=True).pixels
    assert (pixels.int() - from_pil(image).pixels).abs().max() <= 1  # libtiff rounds, and Pillow truncates.


def test_subsampled_ycbcr():
    tags = {256: 2, 257: 2, 258: [8, 8, 8], 262: 6, 277: 3, 530: [2, 2]}
    assert read_image(by_tags(tags, bytes([10, 20, 30, 40, 128, 128]))).tolist() == [[[10, 20], [30, 40]]] * 3


def test_old_style_jpeg_whose_strip_has_no_header():
    jpeg = saved(to_pil(photo(16, 24)), "JPEG", subsampling=0)
    scan = jpeg.index(b"\xff\xda") + 14
    tags = {256: 24, 257: 16, 258: [8, 8, 8], 259: 6, 262: 6, 277: 3, 530: [1, 1], 512: 1, 513: 8, 514: scan}
    pixels = read_image(by_tags(tags | {273: 8 + scan, 279: len(jpeg) - scan}, jpeg))
    assert (pixels.int() - read_image(io.BytesIO(jpeg))).abs().max() <= 1


def test_deep_cmyk_is_narrowed_with_a_warning():
    samples = raster("u2", 4)
    with pytest.warns(LossWarning, match="narrowed to 8 bits"):
        pixels = read_image(one_page(samples, photometric="separated"))
    assert same(pixels, read_image(one_page((samples >> 8).astype("u1"), photometric="separated")))


def test_a_pil_image_with_deep_white_at_0_is_a_loss():
    tifffile.imwrite(file := io.BytesIO(), raster("u2")[0], photometric="miniswhite")
    with pytest.warns(LossWarning, match="white at 0.*pass the file's path"):
        from_pil(Image.open(file))


def test_lab_within_jpeg_is_not_taken_for_ycbcr():
    data = saved(to_pil(photo()).convert("LAB"), compression="jpeg", icc_profile=None)
    assert same(read_image(io.BytesIO(data)), from_pil(Image.open(io.BytesIO(data))).pixels)


def test_a_sparse_fax_holds_no_data():
    data = saved(Image.new("1", (8, 4)), compression="group4", tiffinfo={278: 2, 42113: "1"})
    page = tifffile.TiffFile(io.BytesIO(data)).pages[0]
    file = with_tag(io.BytesIO(data), "StripOffsets", [0, page.dataoffsets[1]])
    picture = read_picture(with_tag(file, "StripByteCounts", [0, page.databytecounts[1]]))
    assert picture.missing[0, :, 0].tolist() == [True, True, False, False] and picture.nodata == 255
    assert decode(encode(picture))[0, :, 0].tolist() == [255, 255, 0, 0]
