import io
import subprocess
import sys

import pytest
import torch
from PIL import Image

from tests.pictures import photo
from torchfractal import FractalCode, decode, encode, methods, psnr, read_image, write_image
from torchfractal.bitstream import container
from torchfractal.images.folders import list_images
from torchfractal.images.pillow import from_pil, to_pil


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
