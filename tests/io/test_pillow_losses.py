import io
import struct

import imagecodecs
import numpy as np
import pytest
import torch
from PIL import Image

from tests.pictures import photo
from tests.rasters import fits_unit, png_file, raster, same
from torchfractal import encode
from torchfractal._support.errors import LossWarning
from torchfractal.io.files import read_image
from torchfractal.io.pillow import from_pil, to_pil

pytestmark = pytest.mark.filterwarnings("error", "ignore:IM image format:DeprecationWarning")

DEEP = raster("u2", 3, 16, 16).transpose(1, 2, 0).copy()
DEEP_PNG = png_file(16, 16, 2, [row.tobytes() for row in DEEP]).read()


def saved(file_format, mode="RGB", frames=1, **options):
    first, *others = (to_pil(photo(16, 16, 4, seed)).convert(mode) for seed in range(frames))
    if others:
        options |= {"save_all": True, "append_images": others}
    first.save(file := io.BytesIO(), file_format, **options)
    return file.getvalue()


def patched(data, offset, layout, *values):
    struct.pack_into(layout, changed := bytearray(data), offset, *values)
    return bytes(changed)


def psd(channels):
    return struct.pack(">4sH6xHIIHH14x", b"8BPS", 1, channels, 1, 1, 8, 3) + bytes(channels)


def mcidas(bands):
    words = [0, 4, *[0] * 6, 2, 2, 1, 0, 0, bands, *[0] * 19, 256]
    return struct.pack(f">{len(words)}i", *words).ljust(256, b"\0") + bytes(4 * bands)


def xpm(colour):
    return b'/* XPM */\n"1 1 1 1",\n"a c #%s",\n"a"\n' % colour


def iptc():
    fields = {(3, 60): b"\3\1", (3, 20): b"\1", (3, 30): b"\1", (3, 120): b"\1", (8, 10): b"\7"}
    return b"".join(struct.pack(">3BH", 0x1C, *tag, len(data)) + data for tag, data in fields.items())


def cursor():
    icon = saved("ICO", bitmap_format="bmp", sizes=[(16, 16)])
    return patched(icon, 2, "<H", 2)


LOSSES = {
    "PNG": (lambda: DEEP_PNG, "16-bit channels.*pass the file's path"),
    "PGM": (lambda: b"P5 1 1 4095\n\1\2", "white at 4095.*pass the file's path"),
    "PPM": (lambda: b"P6 1 1 1023\n" + bytes(6), "10-bit channels"),
    "FITS": (lambda: fits_unit(raster("i2")[0], BZERO=32768), "FITS image.*pass the file's path"),
    "FITS planes": (lambda: fits_unit(raster("u1", 3)), "FITS image"),
    "JPEG 2000": (lambda: imagecodecs.jpeg2k_encode(DEEP[..., 0] >> 4, bitspersample=12), "12-bit samples"),
    "AVIF": (lambda: imagecodecs.avif_encode(DEEP >> 6, bitspersample=10, speed=10), "10-bit.*convert it"),
    "SGI": (lambda: saved("SGI", "L", bpc=2), "16-bit channels"),
    "ICO": (
        lambda: struct.pack("<3H4B2H2I", 0, 1, 1, 16, 16, 0, 0, 1, 32, len(DEEP_PNG), 22) + DEEP_PNG,
        "16-bit",
    ),
    "CUR": (cursor, "mask"),
    "BMP": (lambda: saved("BMP", "RGBA"), "4 bands, of which Pillow reads only 3"),
    "PSD": (lambda: psd(5), "5 bands"),
    "McIDAS": (lambda: mcidas(2), "2 bands"),
    "IPTC": (iptc, "only one band"),
    "XPM": (lambda: xpm(b"FFFF00000000"), "other than 8 bits"),
    "IM": (lambda: saved("IM", "F").replace(b"L 32F", b"L 32 ").replace(b"32  i", b"32 i"), "wide integers"),
    "DDS masks": (
        lambda: patched(saved("DDS", "RGBA"), 92, "<4I", 1023, 1023 << 10, 1023 << 20, 3 << 30),
        "10-bit",
    ),
    "DDS floats": (lambda: patched(saved("DDS", pixel_format="BC5"), 128, "<I", 95), "float channels"),
    "DDS cube": (lambda: patched(saved("DDS"), 112, "<I", 0xFE00), "6 frames"),
    "FRAC": (lambda: encode(DEEP, "jacquin").to_bytes(), "16-bit channels.*torchfractal.decode"),
} | {
    f"{name} frames": (lambda name=name: saved(name, frames=2), "2 frames, and only frame 1 can be kept")
    for name in ("PNG", "GIF", "WEBP", "AVIF", "MPO", "TIFF")
}


@pytest.mark.parametrize("name", LOSSES)
def test_what_pillow_hides_is_a_loss_even_once_it_is_loaded(tmp_path, name):
    if name == "IPTC" and Image.__version__.startswith("11."):
        pytest.skip("this Pillow cannot load IPTC in colour")
    make, message = LOSSES[name]
    (path := tmp_path / "image").write_bytes(make())
    with pytest.warns(LossWarning, match=message):
        from_pil(Image.open(io.BytesIO(path.read_bytes())), raw=True)
    with Image.open(path) as image:
        image.load()
        with pytest.warns(LossWarning, match=message):
            from_pil(image, raw=True)


@pytest.mark.parametrize(
    "file_format",
    ["BMP", "DDS", "DIB", "ICO", "IM", "JPEG2000", "PCX", "PNG", "PPM", "QOI", "SGI", "TGA", "TIFF"],
)
def test_ordinary_files_are_exact_and_silent(file_format):
    data = saved(file_format)
    assert same(read_image(io.BytesIO(data)), photo(16, 16, 4)[:3])
    assert same(from_pil(Image.open(io.BytesIO(data)), lossless=True).pixels, photo(16, 16, 4)[:3])


@pytest.mark.parametrize(
    "data", [psd(3), mcidas(1), xpm(b"000000"), fits_unit(np.zeros((9, 9), "u1"))], ids=len
)
def test_the_plain_forms_of_rarer_formats_are_silent(data):
    assert not from_pil(Image.open(io.BytesIO(data)), lossless=True).pixels.any()


def test_a_cameras_preview_is_no_frame():
    image = Image.open(io.BytesIO(saved("MPO", frames=2)))
    image.mpinfo[0xB002][1]["Attribute"]["MPType"] = "Large Thumbnail (VGA Equivalent)"
    assert from_pil(image, lossless=True).pixels.shape == (3, 16, 16)


def premultiplied(alpha):
    Image.new("RGBA", (1, 1), (9, 9, 9, alpha)).save(file := io.BytesIO(), "TIFF")
    return file.getvalue().replace(struct.pack("<HHIH", 338, 3, 1, 2), struct.pack("<HHIH", 338, 3, 1, 1))


@pytest.mark.parametrize(
    ("data", "category", "message"),
    [
        (saved("TIFF", "CMYK"), LossWarning, "converted from CMYK"),
        (premultiplied(99), LossWarning, "converted from premultiplied alpha"),
        (saved("JPEG", xmp=b'<x hdrgm:Version="1.0"/>'), LossWarning, "gain map"),
        (png_file(2, 4, 0, [b"\x1f"]).read(), UserWarning, "fewer than 8 bits"),
        (patched(saved("BMP"), 28, "<H", 16), UserWarning, "fewer than 8 bits"),
        (saved("TIFF", "L", tiffinfo={262: 0}), UserWarning, "inverted"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_conversions_are_named_only_under_lossless(data, category, message):
    pixels = read_image(io.BytesIO(data))
    with pytest.warns(UserWarning, match=message) as caught:
        assert torch.equal(from_pil(Image.open(io.BytesIO(data)), lossless=True).pixels, pixels)
    assert [warning.category for warning in caught] == [category]


def test_opaque_premultiplied_colours_are_exact():
    image = Image.open(io.BytesIO(premultiplied(255)))
    assert from_pil(image, lossless=True).pixels.flatten().tolist() == [9, 9, 9, 255]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (png_file(2, 4, 0, [b"\x1f"]).read(), "fewer than 8 bits"),
        (saved("TIFF", "L", tiffinfo={262: 0}), "inverted"),
        (saved("TIFF", "1", tiffinfo={262: 0}), "inverted"),
    ],
    ids=["4 bits", "white at 0", "bilevel"],
)
def test_class_numbers_of_a_loaded_image_do_not_change_in_silence(tmp_path, data, message):
    (path := tmp_path / "image").write_bytes(data)
    with Image.open(path) as image:
        image.load()
        with pytest.warns(UserWarning, match=message):
            from_pil(image, lossless=True)
