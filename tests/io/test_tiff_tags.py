import io
import math

import numpy as np
import pytest
import tifffile
import torch
from PIL import ExifTags, Image

from tests.rasters import raster, same
from tests.tiffs import no_data, one_page, written
from torchfractal.images.picture import Picture
from torchfractal.io.files import read_picture
from torchfractal.io.formats import serialise
from torchfractal.io.pillow import from_pil

pytestmark = pytest.mark.filterwarnings("error")

LOWEST = float(np.finfo("f4").min)


def page_of(picture, losses=0):
    """The page that a picture is written as."""
    data, found = serialise(picture, "TIFF")
    assert len(found) == losses
    return tifffile.TiffFile(io.BytesIO(data)).pages[0]


@pytest.mark.parametrize(
    ("dtype", "text", "expected"),
    [
        ("u1", "0", 0),
        ("u1", " 255.0 ", 255),
        ("i2", "-3.2768e4", -32768),
        ("u8", str(2**64 - 1), 2**64 - 1),
        ("f4", "-9999", -9999.0),
        ("f4", "0,1", float(np.float32(0.1))),
        ("f4", "nan", math.nan),
        ("f4", "-1.#IND", math.nan),
        ("f4", "-inf", -math.inf),
        ("f4", "-3.40282e+38", LOWEST),
        ("f4", "-3.40283e+38", LOWEST),
        ("f4", "-3.4028234663852886e+38", LOWEST),
        ("f4", "-3.4e+38", float(np.float32(-3.4e38))),
        ("f8", "1.79769313486232e+308", float(np.finfo("f8").max)),
    ],
)
def test_the_no_data_value_is_as_the_samples_hold_it(dtype, text, expected):
    picture = read_picture(one_page(raster(dtype), **no_data(text)), raw=True)
    assert repr(picture.nodata) == repr(expected)
    assert repr(read_picture(io.BytesIO(serialise(picture, "TIFF")[0]), raw=True).nodata) == repr(expected)


def test_a_value_near_the_lowest_float_stands_for_itself_if_samples_have_it():
    samples = np.full((1, 2, 2), -3.40282e38, "f4")
    assert read_picture(one_page(samples, **no_data("-3.40282e+38")), raw=True).nodata == samples.item(0)


@pytest.mark.parametrize(
    ("dtype", "text"),
    [
        ("u1", "-9999"),
        ("u1", "256"),
        ("i2", "0.5"),
        ("i2", "nan"),
        ("f4", "1e39"),
        ("f4", "1e-60"),
        ("f4", "none"),
    ],
)
def test_an_impossible_no_data_value_is_ignored_with_a_warning(dtype, text):
    with pytest.warns(UserWarning, match=f"{text}', is ignored"):
        assert read_picture(one_page(raster(dtype), **no_data(text)), raw=True).nodata is None


@pytest.mark.parametrize("dtype", ["u1", "i2"])
def test_the_pictures_no_data_value_wins_over_its_exif(dtype):
    picture = read_picture(one_page(raster(dtype), **no_data("7")), raw=True, metadata=True)
    assert page_of(picture._replace(nodata=0)).tags.valueof(42113) == "0"


@pytest.mark.parametrize("file_format", ["PNG", "NPY"])
def test_other_formats_report_that_they_lose_the_no_data_value(file_format):
    picture = Picture(torch.zeros(1, 2, 2, dtype=torch.uint8), raw=True, nodata=0)
    assert serialise(picture, file_format)[1] == ["cannot hold the no-data value, 0; use .tiff to keep it"]
    assert not serialise(Picture(torch.zeros(1, 2, 2), raw=True, nodata=math.nan), "NPY")[1]


@pytest.mark.parametrize("dtype", ["u1", "f4"])
@pytest.mark.parametrize("text", ["20 °C, 東京".encode(), "20 °C".encode("latin-1")])
@pytest.mark.parametrize("options", [{}, {"bigtiff": True, "byteorder": ">"}, None], ids=str)
def test_text_keeps_its_bytes(dtype, text, options):
    codes = 315, 42112, 65000
    file = one_page(raster(dtype), extratags=[(code, "s", 0, text) for code in codes], **options or {})
    read, source = (from_pil, Image.open(file)) if options is None else (read_picture, file)
    page = page_of(read(source, raw=True, metadata=True))
    for code in codes:
        page.parent.filehandle.seek((tag := page.tags[code]).valueoffset)
        assert (tag.dtype, page.parent.filehandle.read(tag.count)) == (2, text + b"\0")


@pytest.mark.parametrize("mode", ["L", "F"])
def test_a_cameras_directories_come_back_with_the_new_size(mode):
    camera = {33434: 0.004, 42036: "25 ##m", 40962: 400, 40963: 300, ExifTags.IFD.Interop: {1: "R98"}}
    tags = {ExifTags.IFD.Exif: camera, ExifTags.IFD.GPSInfo: {2: (48.0, 51.0, 30.5)}}
    Image.new(mode, (4, 3)).save(file := io.BytesIO(), "TIFF", tiffinfo=tags)
    file = io.BytesIO(file.getvalue().replace(b"##", "µ".encode()))
    data, _ = serialise(read_picture(file, raw=True, metadata=True), "TIFF")
    found = Image.open(io.BytesIO(data)).getexif()
    camera = found.get_ifd(ExifTags.IFD.Exif)
    assert (float(camera[33434]), camera[40962], camera[40963]) == (0.004, 4, 3)
    assert camera[42036].encode("latin-1").decode() == "25 µm"
    assert found.get_ifd(ExifTags.IFD.Interop) == {1: "R98"}
    assert found.get_ifd(ExifTags.IFD.GPSInfo) == {2: (48, 51, 30.5)}


@pytest.mark.parametrize("dtype", ["u1", "f4"])
@pytest.mark.parametrize("kind", [{"ome": True}, {"imagej": True}, {}], ids=str)
def test_a_description_is_written_only_while_it_holds(dtype, kind):
    file = written(raster(dtype)[0], metadata={"axes": "YX", "unit": "um"}, **kind)
    picture = read_picture(io.BytesIO(file.getvalue()), raw=True, metadata=True)
    assert page_of(picture).description == tifffile.tiffcomment(file)
    if "imagej" not in kind:  # It states no size.
        assert not page_of(picture._replace(pixels=picture.pixels[:, :9]), losses=1).description

    channels = written(
        raster(dtype, 3), photometric="minisblack", metadata={"axes": "CYX", "unit": "um"}, **kind
    )
    assert not page_of(read_picture(channels, raw=True, metadata=True), losses=1).description


def test_a_slice_is_not_written_as_a_volume():
    file = written(raster("u2", 5), volumetric=True, photometric="minisblack", metadata=None)
    with pytest.warns(UserWarning, match="5 frames"):
        page = page_of(read_picture(file, lossless=True, metadata=True)._replace(raw=True))
    assert same(page.asarray(), raster("u2", 5)[0])
