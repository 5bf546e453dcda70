import io
import pickle
import subprocess
import sys

import pytest
import torch
from PIL import Image, ImageFile, UnidentifiedImageError

from tests.palettes import PALETTE_IMAGES, facts
from tests.pictures import photo
from torchfractal import FractalCode, decode, encode, methods, psnr, read_image, write_image
from torchfractal.bitstream import container
from torchfractal.io.folders import list_images
from torchfractal.io.pillow import from_pil, to_pil


def saved(image, **options):
    file = io.BytesIO()
    image.save(file, "FRAC", **options)
    return file.getvalue()


def test_importing_is_enough_and_other_formats_still_load(tmp_path, rgb):
    encode(rgb).save(tmp_path / "a.frac")
    write_image(rgb, tmp_path / "a.tiff")
    script = """
import sys, torchfractal
from PIL import Image
assert not {"torch", "torchvision", "numpy"} & set(sys.modules)
Image.open(open("a.tiff", "rb")).save("a.webp")
assert Image.open("a.webp").size == Image.open("a.frac").size == (48, 40)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "I;16"])
def test_round_trip(tmp_path, mode):
    pixels = photo(17, 24, Image.getmodebands(mode))
    pixels = (pixels.int() * 200).to(torch.uint16) if mode == "I;16" else pixels
    path = tmp_path / "a.FRAC"
    to_pil(pixels).save(path, quality=70, icc_profile=b"profile")
    with Image.open(path) as image:
        assert (image.format, image.mode, image.size) == ("FRAC", mode, (24, 17))
        assert image.info == {"icc_profile": b"profile"}
        assert torch.equal(from_pil(image).pixels, decode(encode(pixels, quality=70)))
        assert FractalCode(saved(image)).icc_profile == b"profile"
        assert FractalCode(saved(image, icc_profile=None)).icc_profile is None


def test_options(rgb):
    image = to_pil(rgb)
    assert saved(image, effort=1, bpp=2) == encode(rgb, methods.Adaptive(effort=1), bpp=2).to_bytes()
    assert saved(image, method="jacquin") == encode(rgb, "jacquin").to_bytes()
    assert psnr(rgb, decode(saved(image, psnr=33, effort=1))) >= 33
    with pytest.raises(ValueError, match="effort applies"):
        saved(image, method="jacquin", effort=1)


@pytest.mark.parametrize("mode", ["P", "1", "CMYK", "YCbCr"])
def test_other_modes_are_converted(rgb, mode):
    image = to_pil(rgb).convert(mode)
    assert psnr(image.convert("RGB"), Image.open(io.BytesIO(saved(image, effort=1))).convert("RGB")) > 25


def opened(data):
    return Image.open(io.BytesIO(data))


def test_an_unchanged_image_keeps_its_bytes(tmp_path, rgb):
    deep = (rgb.int() * 200).to(torch.uint16)  # Pillow shows only 8 of its bits.
    files = [encode(deep, "jacquin").to_bytes(), saved(to_pil(rgb), effort=1, icc_profile=b"p", xmp=b"<x/>")]
    for data in files + [saved(make(), lossless=True) for make in PALETTE_IMAGES.values()]:
        image = opened(data)
        assert saved(image) == saved(image, dpi=(72, 72)) == data
    assert saved(pickle.loads(pickle.dumps(opened(files[1])))) == files[1]
    (path := tmp_path / "a.frac").write_bytes(files[0])
    Image.open(path).save(path)
    assert path.read_bytes() == files[0]


@pytest.mark.parametrize(
    "change",
    [
        lambda image: image.putpixel((0, 0), 1 - image.getpixel((0, 0))),
        lambda image: image.thumbnail((8, 8)),
        lambda image: image.putpalette([9, 9, 9, 200, 0, 0]),
        lambda image: image.info.update(transparency=0),
    ],
)
def test_a_changed_image_is_encoded_again(change):
    source = Image.new("P", (16, 16))
    source.putpalette([0, 0, 0, 255, 0, 0])
    image = opened(data := saved(source, lossless=True))
    change(image)
    assert data != saved(image) == saved(image.copy())


@pytest.fixture
def tagged(rgb):
    exif = Image.Exif()
    exif[0x010F], exif[0x8825] = "a camera", {1: "N"}
    return saved(to_pil(rgb), quality=95, effort=1, exif=exif, icc_profile=b"profile")


def test_options_that_ask_for_nothing_new_keep_the_bytes(tagged):
    image = opened(tagged)
    unchanged = {"icc_profile": image.info["icc_profile"], "exif": image.info["exif"]}
    for options in (
        unchanged,
        {"exif": image.getexif()},
        {"quality": None},
        {"lossless": False, "method": None},
    ):
        assert saved(image, **options) == tagged


@pytest.mark.parametrize(
    ("change", "options", "left"),
    [
        (lambda image: image.getexif().clear(), {}, {"icc_profile"}),
        (lambda image: image.getexif().get_ifd(0x8825).clear(), {}, {"icc_profile"}),
        (lambda image: image.info.pop("exif"), {}, {"icc_profile"}),
        (lambda image: image.info.pop("icc_profile"), {}, {"exif"}),
        (lambda image: image.info.update(srgb=0), {"icc_profile": None}, {"exif", "srgb"}),
        (lambda image: None, {"exif": None}, {"icc_profile"}),
        (lambda image: None, {"xmp": "<x/>"}, {"icc_profile", "xmp"}),
    ],
)
def test_a_description_changes_without_loss(tagged, change, options, left):
    change(image := opened(tagged))
    again = opened(saved(image, **options))
    assert set(again.info) == left and again.tobytes() == opened(tagged).tobytes()


def test_a_file_without_its_tags_has_its_lowest_version_again(rgb):
    image = opened(saved(to_pil(rgb), method="jacquin", xmp=b"<x/>", exif=b"no tags at all"))
    assert saved(image) == image.as_opened()[0]
    assert saved(image, xmp=None) == encode(rgb, "jacquin").to_bytes()


def test_a_given_orientation_still_turns_an_opened_image(tagged):
    exif = Image.Exif()
    exif[0x0112] = 6
    assert opened(saved(opened(tagged), exif=exif)).size == opened(tagged).size[::-1]


@pytest.mark.parametrize("name", ["RGBA entries", "alphas", "plain", "PA", "bilevel"])
def test_a_pickled_palette_image_is_whole(name):
    data = saved(PALETTE_IMAGES[name](), lossless=True)
    copied = pickle.loads(pickle.dumps(opened(data)))
    assert facts(copied) == facts(opened(data)) and saved(copied) == data


def test_an_option_or_an_old_pickle_encodes_again(rgb):
    image = opened(data := saved(to_pil(rgb), quality=90, effort=1))
    assert data != saved(image, effort=1) == saved(image.copy(), effort=1)
    old = object.__new__(type(image))
    old.__setstate__(ImageFile.ImageFile.__getstate__(image))
    assert saved(old) == saved(image.copy())


@pytest.mark.parametrize("size", [3, 100_000])
def test_the_parser_and_the_mime_type(rgb, size):
    data, parser, cut = encode(rgb, "jacquin").to_bytes(), ImageFile.Parser(), ImageFile.Parser()
    for start in range(0, len(data), size):
        parser.feed(data[start : start + size])
    image = parser.close()
    assert torch.equal(from_pil(image).pixels, decode(data))
    assert image.get_format_mimetype() == "image/x-frac"
    cut.feed(data[:-1])
    with pytest.raises(OSError, match="cannot parse"):
        cut.close()


def test_save_all_takes_one_frame():
    frame, animation = Image.new("L", (8, 8)), io.BytesIO()
    assert saved(frame, save_all=True) == saved(frame)
    frame.save(animation, "TIFF", save_all=True, append_images=[frame])
    with pytest.raises(ValueError, match="one frame, got 2"):
        saved(Image.open(animation), save_all=True)
    with pytest.raises(ValueError, match="one frame, got 3"):
        saved(frame, append_images=[frame, frame])


def test_unreadable_files_raise_os_errors(rgb):
    data = encode(rgb).to_bytes()
    with pytest.raises(OSError, match="truncated or damaged"):
        Image.open(io.BytesIO(data[:-5]))
    with pytest.raises(OSError, match="at most 4 channels"):
        Image.open(io.BytesIO(encode(photo(8, 8, 5)).to_bytes()))
    header, body = container.unpack(data)
    image = Image.open(io.BytesIO(container.pack(header, body.rest()[:20])))  # opening decodes nothing
    with pytest.raises(OSError, match="cannot read"):
        image.load()


@pytest.mark.parametrize("text", [b"FRACTION,COUNT\n0.5,3\n", b"FRAC\tN\n", b"FRAC\r\n1\r\n", b"FRAC"])
def test_text_that_starts_like_a_file_is_not_claimed(text):
    with pytest.raises(UnidentifiedImageError):
        Image.open(io.BytesIO(text))


def test_pillows_pixel_limit_holds(rgb, monkeypatch):
    file = io.BytesIO(encode(rgb).to_bytes())
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    with pytest.raises(Image.DecompressionBombError):
        Image.open(file)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", None)
    assert Image.open(file).convert("L").size == (48, 40)


def test_frac_files_are_not_source_images(tmp_path, rgb):
    encode(rgb).save(tmp_path / "a.frac")
    assert list_images(tmp_path) == []
    with pytest.raises(ValueError, match="decode it"):
        read_image(tmp_path / "a.frac")
    with pytest.raises(ValueError, match="comes from encode"):
        write_image(rgb, tmp_path / "b.frac")
