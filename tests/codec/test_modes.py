"""``mode=`` and ``interpolation=``, alpha in resizing, and files given as bytes."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torchvision.io import read_file

from tests.palettes import PALETTE_IMAGES
from tests.pictures import photo
from tests.rasters import depth_map, same
from tests.tiling import no_tiles, small_tiles
from torchfractal import decode, encode, psnr
from torchfractal.io.pillow import from_pil, saved, to_pil


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA"])
def test_a_mode_converts_as_pillow_does(channels, mode):
    image = photo(channels=channels)
    expected = from_pil(to_pil(image).convert(mode)).pixels
    for samples in (image, (image.int() * 257).to(torch.uint16)):
        code = encode(samples, lossless=True)
        found = decode(code, mode=mode)
        assert found.dtype == torch.uint8 and found.is_contiguous()
        assert (found.int() - expected).abs().max() <= (mode == "L")
        assert psnr(decode(code, mode=mode, dtype=torch.float32), expected / 255) > 50
        assert decode(code, size=(9, 11), mode=mode).shape == (len(mode), 9, 11)


def test_a_palette_takes_a_mode_too():
    image = PALETTE_IMAGES["alphas"]()
    expected = from_pil(image.convert("RGBA").convert("RGB")).pixels
    assert same(decode(encode(image, lossless=True), mode="RGB"), expected)


def test_a_mode_is_refused_where_there_are_no_colours():
    for code in (encode(depth_map(), max_error=0.1), encode(photo(channels=6))):
        with pytest.raises(ValueError, match="is for 1 to 4 channels of uint8 or uint16"):
            decode(code, mode="RGB")
    with pytest.raises(ValueError, match="mode must be"):
        decode(code, mode="CMYK")


@pytest.mark.parametrize("interpolation", ["bicubic", "nearest", "nearest-exact"])
@pytest.mark.parametrize("tiling", [no_tiles, small_tiles])
def test_an_interpolation_is_torchs(interpolation, tiling):
    with tiling():
        code = encode(photo(70, 100), tune="models")
    whole = decode(code, dtype=torch.float32)[None]
    for view in ({"size": (31, 47)}, {"size": (90, 123)}, {"scale": 0.5}):
        found = decode(code, interpolation=interpolation, **view)
        expected = F.interpolate(
            whole, found.shape[1:], mode=interpolation, antialias="cubic" in interpolation
        )[0]
        assert (found - 255 * expected.clamp(0, 1)).abs().max() <= 0.6


def shape_on_nothing():
    """A white disc, around which the colours are transparent black."""
    rows, columns = np.mgrid[:96, :128]
    return torch.from_numpy(255 * (np.hypot(rows - 48, columns - 64) < 35).astype("u1")).expand(4, -1, -1)


def darkest_visible(image):
    return image[:-1, image[-1] > 16].min()


@pytest.mark.parametrize("channels", [2, 4])
@pytest.mark.parametrize("tiling", [no_tiles, small_tiles])
@pytest.mark.filterwarnings("ignore:reducing blends")
def test_resizing_does_not_darken_the_edge_of_a_transparent_shape(channels, tiling):
    image = shape_on_nothing()[:channels]
    with tiling():
        assert darkest_visible(decode(encode(image, lossless=True, short_side=40))) >= 254
        assert darkest_visible(decode(encode(image, lossless=True), size=(40, 53), mode="RGBA")) >= 254
        lossy = encode(image, quality=95)
    for view in ({"size": (40, 53)}, {"size": (130, 170), "interpolation": "bicubic"}, {"scale": 0.25}):
        assert darkest_visible(decode(lossy, **view)) >= 235


def test_an_infrared_band_is_not_taken_for_alpha():
    code = encode(photo(channels=4))
    expected = F.interpolate(
        decode(code, dtype=torch.float32)[None], (23, 29), mode="bilinear", antialias=True
    )[0]
    assert psnr(decode(code, size=(23, 29), dtype=torch.float32), expected) > 80


def test_an_image_files_bytes_are_encoded_and_reduced():
    data = saved(to_pil(photo(64, 96)), "PNG")
    expected = encode(photo(64, 96), short_side=32)
    assert expected.shape == (3, 32, 48)
    assert encode([data, bytearray(data), memoryview(data)], short_side=32) == [expected] * 3
    assert encode(photo(64, 96)[None], short_side=32) == [expected]
    assert encode(data, short_side=100).shape == (3, 64, 96)


def test_the_tensor_from_read_file_is_decoded(tmp_path):
    encode(photo()).save(path := tmp_path / "a.frac")
    assert same(decode(read_file(str(path))), decode(path))
    assert same(decode([read_file(str(path))])[0], decode(path))
    with pytest.raises(TypeError, match="1-D uint8"):
        decode(photo())
