import pickle

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import tv_tensors
from torchvision.transforms import v2

from tests.pictures import photo
from torchfractal import decode, encode, methods, psnr
from torchfractal.io.pillow import to_pil
from torchfractal.transforms import FractalCompression, RandomResizedDecode


def through_a_file(image, quality):
    return decode(encode(image, methods.Adaptive(effort=1), quality=quality).to_bytes(), dtype=image.dtype)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float16, torch.float32, torch.float64])
def test_it_equals_a_real_file(rgb, dtype):
    image = (rgb / 255 if dtype.is_floating_point else rgb.int() * (1 if dtype == torch.uint8 else 9)).to(
        dtype
    )
    result = FractalCompression(40)(image)
    assert result.dtype == dtype and torch.equal(result, through_a_file(image, 40))


def test_an_assigned_quality_is_used(rgb):
    transform = FractalCompression()
    transform.quality = 10
    assert torch.equal(transform(rgb), through_a_file(rgb, 10))


def test_an_assigned_method_is_used(rgb):
    transform = FractalCompression()
    transform.method = methods.Jacquin()
    assert torch.equal(transform(rgb), FractalCompression(method="jacquin")(rgb))


def test_leading_dimensions(grey):
    transform = FractalCompression(30)
    assert torch.equal(transform(grey[0]), through_a_file(grey, 30)[0])
    frames = torch.stack([photo(17, 24, seed=seed) for seed in range(4)])
    result = transform(tv_tensors.Video(frames.unflatten(0, (2, 2))))
    assert type(result) is tv_tensors.Video and result.shape == (2, 2, 3, 17, 24)
    assert torch.equal(result.flatten(0, 1), torch.stack([through_a_file(frame, 30) for frame in frames]))
    assert transform(frames[:0]).shape == (0, 3, 17, 24)


def test_a_sample_takes_one_draw_and_keeps_its_annotations(rgb):
    others = [
        tv_tensors.Mask(rgb[0]),
        tv_tensors.BoundingBoxes([[1, 2, 8, 9]], format="XYXY", canvas_size=(40, 48)),
        tv_tensors.KeyPoints([[1, 2]], canvas_size=(40, 48)),
        torch.tensor([3]),
        "cat",
    ]
    quality, state = int(torch.randint(20, 81, ())), torch.get_rng_state()
    torch.manual_seed(0)
    transform = pickle.loads(pickle.dumps(FractalCompression()))
    first, second, rest = transform(tv_tensors.Image(rgb), tv_tensors.Image(rgb), others)
    assert torch.equal(torch.get_rng_state(), state)
    assert type(first) is tv_tensors.Image and all(a is b for a, b in zip(rest, others, strict=True))
    assert torch.equal(first, through_a_file(rgb, quality)) and torch.equal(first, second)


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA", "RGBX", "CMYK", "YCbCr", "HSV", "I"])
def test_pil_images_keep_their_mode(rgb, mode):
    image = to_pil(rgb).convert(mode)
    result = FractalCompression(80)(image)
    assert (result.mode, result.size) == (mode, image.size)
    assert psnr(image.convert("RGB"), result.convert("RGB")) > 22


@pytest.mark.parametrize("dtype", ["<u2", ">u2", "f4"])
def test_deep_pil_images(grey, dtype):
    samples = (grey[0].numpy() * (1 / 255 if dtype == "f4" else 200.0)).astype(dtype)
    result = np.asarray(FractalCompression(80)(Image.fromarray(samples)))
    assert result.dtype == samples.dtype and 30 < psnr(samples, result) < 70


def test_exif_does_not_turn_the_image(rgb):
    image, exif = to_pil(rgb), Image.Exif()
    exif[0x0112] = 6
    image.info["exif"] = exif.tobytes()
    result = FractalCompression(50)(image)
    assert result.tobytes() == to_pil(through_a_file(rgb, 50)).tobytes() and result.info == image.info


@pytest.mark.parametrize("method", ["jacquin", "quadtree", "spatial", "texture"])
def test_methods_without_a_quality(grey, method):
    assert torch.equal(FractalCompression(method=method)(grey), decode(encode(grey, method).to_bytes()))
    with pytest.raises(ValueError, match="adaptive method only"):
        FractalCompression(50, method)


@pytest.mark.parametrize("quality", [0, 101, (80, 20), (1, 2, 3), "high", None, 0.5])
def test_bad_quality(quality):
    with pytest.raises((TypeError, ValueError), match="quality must"):
        FractalCompression(quality)


@pytest.mark.parametrize(
    ("shape", "options"),
    [((90, 120), {}), ((9, 200), {}), ((64, 64), {"scale": (0.5, 0.6), "ratio": (2, 3)})],
)
def test_a_random_decoding_is_torchvisions_crop_of_the_image(shape, options):
    code = encode(photo(*shape), tune="models")
    ours, theirs = RandomResizedDecode((20, 30), **options), v2.RandomResizedCrop((20, 30), **options)
    for seed in range(8):
        torch.manual_seed(seed)
        found, state = ours(code.to_bytes() if seed % 2 else code), torch.get_rng_state()
        torch.manual_seed(seed)
        expected = theirs(decode(code))
        assert found.dtype == torch.uint8 and (found.int() - expected).abs().max() <= 2
        assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("sides", [(320, 427), (500, 375), (40_000, 60_000)])
def test_a_random_decoding_draws_torchvisions_rectangles(sides):
    """Of the largest image, many sides lie so near a half that the last bit of the ratio decides."""
    decoder, shape = RandomResizedDecode(8), torch.empty(3, *sides, device="meta")
    torch.manual_seed(0)
    found = [decoder._draw(*sides) for _ in range(1500)]
    torch.manual_seed(0)
    crop = v2.RandomResizedCrop(8)
    drawn = [crop.make_params([shape]) for _ in found]
    assert found == [(one["top"], one["left"], one["height"], one["width"]) for one in drawn]


def test_a_random_decoding_checks_its_arguments(rgb):
    assert RandomResizedDecode(8)(encode(rgb[:, :1, :1])).shape == (3, 8, 8)
    for options in (
        {"size": 0},
        {"size": (1, 2, 3)},
        {"size": 8, "scale": (1, 0.5)},
        {"size": 8, "ratio": (0, 1)},
    ):
        with pytest.raises(ValueError, match=list(options)[-1]):
            RandomResizedDecode(**options)
    with pytest.raises(TypeError, match="decoder="):
        RandomResizedDecode(8)(rgb)
