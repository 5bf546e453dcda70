import pytest
import torch
from PIL import Image, ImageCms

from tests.pictures import photo
from torchfractal import decode, encode, methods, psnr
from torchfractal._support import progress
from torchfractal.codec import batching
from torchfractal.transforms import FractalCompression


def test_every_form_of_an_image_gives_one_file(rgb, tmp_path):
    array, path = rgb.permute(1, 2, 0).numpy(), tmp_path / "a.png"
    Image.fromarray(array).save(path)
    tensors = [rgb / 255, rgb.double() / 255, (rgb / 255).requires_grad_(), rgb.mT.contiguous().mT]
    expected = encode(rgb)
    for form in [*tensors, array, array / 255, Image.fromarray(array), path, str(path)]:
        assert encode(form) == expected
    assert encode(rgb[0]) == encode(rgb[:1])


def test_the_input_is_left_alone(rgb):
    image = rgb / 255
    encode(image)
    assert torch.equal(image, rgb / 255)


def test_batches_keep_their_order(monkeypatch):
    monkeypatch.setattr(batching, "_BATCH_SAMPLES", 2 * 3 * 16 * 16)
    images = torch.stack([photo(16, 16, seed=seed) for seed in range(5)])
    assert encode(images) == [encode(image) for image in images]
    assert encode([]) == decode([]) == []


def test_alpha_and_the_profile_are_kept():
    pixels = photo(channels=4)
    image = Image.fromarray(pixels.permute(1, 2, 0).numpy())
    image.info["icc_profile"] = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    code = encode(image)
    assert code.icc_profile == image.info["icc_profile"]
    assert psnr(pixels[3], decode(code)[3]) > 24


@pytest.mark.parametrize(("gain", "floor"), [(257, 0), (4, 30000), (0, 65535), (0, 0)])
def test_sixteen_bits_are_coded_over_the_span_they_use(grey, gain, floor):
    image = grey.int() * gain + floor
    decoded = decode(encode(image.to(torch.uint16)))
    assert decoded.dtype == torch.uint16
    assert (decoded.float() - image).square().mean().sqrt() <= 12 * gain + 1


def test_methods_by_name(grey):
    assert encode(grey, "Jacquin") == encode(grey, methods.Jacquin())


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"method": "jpeg"}, ValueError, "choose from"),
        ({"method": methods.Jacquin}, TypeError, "brackets"),
        ({"method": 8}, TypeError, "torchfractal.methods"),
        ({"device": "gpu"}, ValueError, "not available"),
        ({"image": torch.full((4, 4), torch.nan)}, ValueError, "NaN"),
        ({"image": torch.zeros(32, 32, 3)}, ValueError, "permute"),
        ({"image": torch.zeros(0, 4)}, ValueError, "empty"),
    ],
)
def test_bad_calls(grey, arguments, error, message):
    with pytest.raises(error, match=message):
        encode(**{"image": grey, **arguments})


def test_progress_shows_only_when_asked(grey, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0)
    encode(grey, "jacquin", progress=True)
    assert "matching" in capsys.readouterr().err
    encode(grey, "jacquin")
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("dtype", [torch.int16, torch.int32])
def test_signed_scans_are_coded_and_augmented_by_their_values(grey, dtype):
    scan = grey.to(dtype) * 12
    code = encode(scan.numpy()[0], "jacquin")
    assert code == encode(scan.to(torch.uint16), "jacquin")
    augmented = FractalCompression(method="jacquin")(scan)
    assert augmented.dtype == dtype
    assert torch.equal(augmented, decode(code).to(dtype))


def test_effort_and_tune_are_shorthand_for_the_default_coder(rgb):
    expected = encode(rgb, methods.Adaptive(effort=2, tune="models"))
    assert (
        encode(rgb, effort=2, tune="models") == encode(rgb, "adaptive", effort=2, tune="models") == expected
    )
    with pytest.raises(ValueError, match="tune applies to the adaptive method only"):
        encode(rgb, "jacquin", tune="models")
    with pytest.raises(ValueError, match=r"write Adaptive\(effort=7\)"):
        encode(rgb, methods.Adaptive(), effort=7)
