"""What every coder must do. Each is tested with its defaults, and some with other settings too."""

import dataclasses
import json
import pickle

import pytest
import torch
import torch.nn.functional as F

from experiments.accelerator import accelerator
from experiments.fuzz import mutants, sealed
from tests.devices import assert_same_code, assert_same_pixels, autocast, distance
from tests.pictures import photo
from torchfractal import FormatError, FractalCode, _settings, decode, decode_passes, encode, methods, psnr
from torchfractal.models.quantizers import LinearQuantizer, RotatedQuantizer

METHODS = {
    **{name: method() for name, method in methods.BY_NAME.items()},
    "adaptive-fast": methods.Adaptive(effort=1),
    "adaptive-perceptual": methods.Adaptive(tune="perceptual"),
    "adaptive-models": methods.Adaptive(tune="models"),
    "adaptive-pure": methods.Adaptive(residual=False),
    "jacquin-fast": methods.Jacquin(block=4, step=1, search="one-norm"),
    "jacquin-odd": methods.Jacquin(block=3, step=5, isometries=3),
    "jacquin-linear": methods.Jacquin(block=4, step=4, quantizer=LinearQuantizer(5, 8)),
    "jacquin-rotated": methods.Jacquin(block=4, step=2, quantizer=RotatedQuantizer(5, 7)),
}


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]


@pytest.fixture
def small_file(method):
    return encode(photo(16, 20, 1), method).to_bytes()


def test_every_method_has_its_own_settings_and_tag():
    assert set(methods.BY_NAME) == set(_settings.BY_NAME)
    assert len(methods.BY_TAG) == len(methods.BY_NAME)


def test_bytes_round_trip(method, rgb, device):
    code = encode(rgb.to(device), method)
    read = FractalCode.from_bytes(code.to_bytes())
    assert read == code == encode(rgb, method, device=device)
    assert read.method.name == method.name
    decoded = decode(read, device=device)
    assert decoded.device == device and torch.equal(decoded, decode(code))
    assert psnr(rgb, decoded) > psnr(rgb, torch.full_like(rgb, int(rgb.float().mean()))) + 6


@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (3, 1, 37), (1, 37, 1), (2, 2, 3), (4, 17, 31), (16, 9, 8)], ids=str
)
def test_any_size_and_channels(method, shape, device):
    image = photo(channels=shape[0])[:, : shape[1], : shape[2]]
    decoded = decode(encode(image.to(device), method).to_bytes(), device=device)
    assert (decoded.shape, decoded.dtype) == (shape, torch.uint8)
    assert psnr(image, decoded) > 20


@pytest.mark.parametrize("level", [0, 77, 255])
def test_flat_images(method, level, device):
    image = torch.full((3, 20, 24), level, dtype=torch.uint8, device=device)
    assert distance(image, decode(encode(image, method))) <= 12


def test_batches_equal_one_by_one(method, device):
    images = [photo(24, 28, seed=0), photo(9, 9, 1), photo(24, 28, seed=1), photo(24, 28, seed=2)]
    codes = encode(images, method, device=device)
    for image, code, decoded in zip(images, codes, decode(codes), strict=True):
        assert_same_code(code, encode(image, method, device=device), image, device)
        assert_same_pixels(decoded, decode(code), device)


@pytest.mark.parametrize(
    ("scale", "size"), [(2, (74, 90)), (4, (148, 180)), (0.5, (19, 23)), (1.3, (49, 59))]
)
def test_scales_show_the_same_picture(method, scale, size, device):
    code = encode(photo(37, 45, 1).to(device), method)
    scaled, plain = decode(code, scale, dtype=torch.float32), decode(code, dtype=torch.float32)
    assert scaled.shape == (1, *size)
    assert psnr(F.interpolate(plain[None].cpu(), size, mode="bilinear", antialias=True)[0], scaled) > 26


@pytest.mark.parametrize("scale", [1, 2])
def test_the_last_pass_is_the_picture(method, grey, scale, device):
    code = encode(grey.to(device), method)
    assert_same_pixels(list(decode_passes(code, scale))[-1], decode(code, scale), device)


def test_any_start_leads_to_the_picture(method, grey, device):
    code = encode(grey.to(device), method)
    for start in (torch.zeros(1, 1), torch.rand(1, 48, 64)):
        assert psnr(decode(code, start=start), decode(code)) > 40


def test_truncated_and_altered_files(small_file):
    for at in range(len(small_file)):
        flipped = bytearray(small_file)
        flipped[at] ^= 1 << at % 8
        for data in (small_file[:at], flipped, small_file + bytes(at + 1)):
            with pytest.raises(FormatError):
                decode(data)


@pytest.mark.slow
def test_fuzzed_files_are_refused_or_decode_to_their_stated_shape(small_file):
    refused = 0
    shortened = [sealed(small_file[:length]) for length in range(len(small_file) - 4)]
    for data in [*shortened, *mutants(small_file, 200)]:
        try:
            code = FractalCode.from_bytes(data, max_pixels=10_000)
        except FormatError:
            refused += 1
            continue
        image = decode(code, dtype=torch.float32, passes=3)
        assert image.shape == code.shape
        assert 0 <= image.min() <= image.max() <= 1
    assert 0 < refused < len(shortened) + 200


def test_settings_are_frozen_picklable_and_printable(method, grey):
    copy = pickle.loads(pickle.dumps(method))
    assert (copy, hash(copy)) == (method, hash(method))
    assert encode(grey, copy) == encode(grey, method)
    assert json.loads(json.dumps(method.settings())).keys() == method.settings().keys()
    for field in dataclasses.fields(method):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(method, field.name, None)


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["autocast", "matmul", "float64", "inference", "meta"])
def test_global_settings_change_nothing(method, rgb, setting, request, device):
    """Under ``meta``, a tensor made without a device holds no data, and fails where it is used."""
    code = encode(rgb, method, device=device)
    expected = decode(code), decode(code, 1.5)
    context = torch.enable_grad()
    if setting == "matmul":
        request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
        torch.set_float32_matmul_precision("medium")
    elif setting == "float64":
        request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))
        torch.set_default_dtype(torch.float64)
    else:
        contexts = {"autocast": autocast(device), "inference": torch.inference_mode()}
        context = contexts.get(setting, torch.device("meta"))
    with context:
        again = encode(rgb, method, device=device)
        found = decode(code.to_bytes(), device=device), decode(code, 1.5)
    assert_same_code(again, code, rgb, device)
    for pair in zip(found, expected, strict=True):
        assert_same_pixels(*pair, device)


@pytest.mark.slow
def test_on_a_simulated_accelerator(method):
    image = photo(20, 24)
    expected = encode(image, method)
    with accelerator() as device:
        code = encode(image.to(device), method)
        decoded = decode(code, 1.5, start=image, passes=3)
        assert decoded.device == device
        decoded = decoded.cpu()
    assert code == expected
    assert distance(decoded, decode(expected, 1.5, start=image, passes=3)) <= 1


def test_the_device_agrees_with_the_cpu(method, rgb, device):
    code = encode(rgb, method, device=device)
    assert_same_code(code, encode(rgb, method), rgb, device)
    assert_same_pixels(decode(code), decode(code, device="cpu"), device)
