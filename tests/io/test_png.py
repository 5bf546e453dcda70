"""16-bit colour, text and the resolution."""

import io
import json
import pickle
import struct
import zlib

import pytest
import torch
from PIL import ExifTags, Image, PngImagePlugin

from tests.pictures import photo
from tests.rasters import png_file, raster, same
from torchfractal import encode
from torchfractal.bitstream.records import Metadata, Resolution, Text
from torchfractal.cli import main
from torchfractal.codec.decoding import decode_picture
from torchfractal.images.picture import Picture
from torchfractal.io.files import read_image, read_picture, write_picture
from torchfractal.io.pillow import from_pil, to_pil

pytestmark = pytest.mark.filterwarnings("error")

TEXT = Text("Title", "Caf\xe9"), Text("Comment", "long " * 99), Text("Title", "凧", "ja", "題名")


def described():
    before = b"tEXtTitle\0Caf\xe9", b"zTXtComment\0\0" + zlib.compress(b"long " * 99)
    size = b"pHYs" + struct.pack(">IIB", 23622, 11811, 1)
    return png_file(1, 8, 0, [b"\7"], *before, size, after=["iTXtTitle\0\0\0ja\0題名\0凧".encode()])


def saved(file_format, **options):
    to_pil(photo(8, 8)).save(file := io.BytesIO(), file_format, **options)
    file.seek(0)
    return file


@pytest.mark.parametrize(("colour_type", "channels"), [(4, 2), (2, 3), (6, 4)])
def test_16_bit_colour_is_exact(colour_type, channels):
    samples = raster("u2", channels)
    rows = [row.astype(">u2").tobytes() for row in samples.transpose(1, 2, 0)]
    assert same(read_image(png_file(23, 16, colour_type, rows, b"gAMA\0\0\xb1\x8f")), samples)


def test_a_transparent_colour_is_told_by_all_16_bits():
    file = png_file(2, 16, 2, [b"\1\2\3\4\5\6\1\2\3\4\5\7"], b"tRNS\1\2\3\4\5\6")
    assert read_image(file)[3].tolist() == [[0, 65535]]


def test_an_interlaced_file_logs_nothing(caplog):
    assert read_image(png_file(1, 16, 4, [b"\1\2\3\4"], interlaced=True)).tolist() == [[[258]], [[772]]]
    assert not caplog.records


def test_16_bit_colour_is_turned_upright():
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 8
    file = png_file(2, 16, 4, [b"\1\2\3\4\5\6\7\0"], after=[b"eXIf" + exif.tobytes()[6:]])
    assert read_image(file)[0].tolist() == [[0x506], [0x102]]


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("suffix", ["png", "tiff"])
def test_all_that_describes_a_picture_is_written(tmp_path, suffix, dtype):
    exif = Image.Exif()
    exif[ExifTags.Base.Make], exif[ExifTags.IFD.Exif] = "Acme", {ExifTags.Base.LensModel: "50 mm"}
    kept = Metadata(exif=exif.tobytes()[6:], xmp=b"<x/>", resolution=Resolution(254, 127))
    if suffix == "png":
        kept = kept._replace(gamma=b"\0\0\xb1\x8f", cicp=b"\x09\x10\0\1", text=TEXT)
    picture = Picture(torch.from_numpy(raster(dtype, 3)), b"a profile", kept)
    write_picture(picture, tmp_path / f"a.{suffix}")
    back = read_picture(tmp_path / f"a.{suffix}", metadata=True)
    assert same(back.pixels, picture.pixels)
    assert (back.icc_profile, back.metadata._replace(exif=None)) == (b"a profile", kept._replace(exif=None))
    (tags := Image.Exif()).load(back.metadata.exif)
    assert (tags[ExifTags.Base.Make], tags.get_ifd(ExifTags.IFD.Exif)) == ("Acme", exif[ExifTags.IFD.Exif])


def test_text_and_resolution_are_kept_only_when_asked_for():
    assert encode(described(), "jacquin").version == 1
    write_picture(decode_picture(encode(described(), "jacquin", metadata=True)), file := io.BytesIO())
    file.seek(0)
    assert read_picture(file, metadata=True).metadata.text == TEXT
    assert b"pHYs" + struct.pack(">IIB", 23622, 11811, 1) in file.getvalue()


def test_pillow_shows_them_as_it_does_those_of_a_png_file():
    source = Image.open(described())
    image = Image.open(io.BytesIO(encode(source, "jacquin", metadata=True).to_bytes()))
    assert (image.info, image.text) == (source.info, source.text)
    for copy in (image, pickle.loads(pickle.dumps(image))):
        assert from_pil(copy, metadata=True).metadata == from_pil(source, metadata=True).metadata


def test_text_never_stands_in_for_what_pillow_acts_on():
    text = Text("icc_profile", "none"), Text("transparency", "some"), Text("dpi", "72")
    code = encode(Picture(photo(8, 8), None, Metadata(text=text)), "jacquin")
    image = Image.open(io.BytesIO(code.to_bytes()))
    assert (image.info, len(image.text)) == ({}, 3)
    assert (
        read_picture(png_file(1, 8, 0, [b"\7"], b"tEXtdpi\00072"), metadata=True).metadata.resolution is None
    )


def test_text_that_states_an_orientation_is_not_kept_twice():
    info = PngImagePlugin.PngInfo()
    info.add_itxt("XML:com.adobe.xmp", '<x tiff:Orientation="3"/>')
    kept = read_picture(saved("PNG", pnginfo=info), metadata=True).metadata
    assert (kept.text, kept.xmp) == ((), b'<x tiff:Orientation="1"/>')


def test_info_lists_them(tmp_path, capsys):
    encode(described(), "jacquin", metadata=True).save(tmp_path / "a.frac")
    assert main(["info", str(tmp_path / "a.frac"), "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["text"], facts["dpi"]) == (
        ["Title", "Comment", "Title"],
        pytest.approx([600, 300], abs=0.01),
    )


@pytest.mark.parametrize("file_format", ["PNG", "TIFF", "JPEG", "BMP"])
def test_the_resolution_comes_back(tmp_path, file_format):
    write_picture(
        read_picture(saved(file_format, dpi=(600, 300)), metadata=True), tmp_path / f"a.{file_format}"
    )
    with Image.open(tmp_path / f"a.{file_format}") as image:
        assert image.info["dpi"] == pytest.approx((600, 300), abs=0.01)


@pytest.mark.parametrize("file_format", ["PNG", "TIFF", "JPEG"])
def test_a_resolution_is_never_made_up_and_turns_with_the_picture(file_format):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    assert read_picture(saved(file_format, exif=exif), metadata=True).metadata.resolution is None
    turned = read_picture(saved(file_format, exif=exif, dpi=(254, 127)), metadata=True)
    assert turned.metadata.resolution == Resolution(127, 254)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("suffix", ["png", "tiff"])
def test_a_ratio_without_a_unit_comes_back(tmp_path, suffix, dtype):
    kept = Metadata(resolution=Resolution(2, 1, per_inch=False))
    write_picture(Picture(torch.from_numpy(raster(dtype, 3)), None, kept), tmp_path / f"a.{suffix}")
    assert read_picture(tmp_path / f"a.{suffix}", metadata=True).metadata.resolution == kept.resolution


@pytest.mark.parametrize(
    ("suffix", "kept", "loss"),
    [
        ("tiff", Metadata(text=TEXT), "text"),
        ("webp", Metadata(resolution=Resolution(72, 72)), "resolution"),
        ("jpg", Metadata(resolution=Resolution(1e5, 1e5)), "resolution"),
        ("png", Metadata(resolution=Resolution(1e300, 1)), "resolution"),
    ],
)
def test_a_format_without_them_gives_a_warning(tmp_path, suffix, kept, loss):
    with pytest.warns(UserWarning, match=f"cannot hold the {loss}"):
        write_picture(Picture(photo(8, 8), None, kept), tmp_path / f"a.{suffix}")
