"""``max_error``, and samples that are not those of an ordinary picture."""

import io
import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image

import torchfractal
from tests.palettes import mask
from tests.pictures import photo
from tests.rasters import DTYPES, depth_map, raster, same, scan
from torchfractal import FractalCode, decode, encode
from torchfractal.transforms import FractalCompression, RandomResizedDecode

NO_DATA = torch.finfo(torch.float32).min


def round_trip(samples, **target):
    return decode(encode(torch.as_tensor(samples), **target).to_bytes())


def drawn(generator, dtype):
    """Samples of a random shape, magnitude and smoothness, and an error from far below to far above them."""
    shape = generator.integers(1, 3), generator.integers(1, 12), generator.integers(1, 12)
    noise = generator.normal(size=shape)
    values = (
        noise.cumsum(2) / 8 if generator.random() < 0.5 else noise * np.exp(3 * generator.normal(size=shape))
    )
    info = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    least = math.log2(info.smallest_subnormal) if dtype.kind == "f" else 0
    size = 2.0 ** generator.uniform(least, math.log2(info.max) - 1e-6)
    error = size * 2.0 ** generator.uniform(-60 if generator.random() < 0.3 else -12, 0)
    with np.errstate(all="ignore"):
        values = (values + generator.choice([0, 0, 3, -1000])) * size
        samples = (
            values.astype(dtype)
            if dtype.kind == "f"
            else values.clip(info.min, 0.99 * info.max).astype(dtype)
        )
    odd = [info.min, info.max, *([np.nan, np.inf, -np.inf, -0.0] if dtype.kind == "f" else [])]
    for value in odd:
        if generator.random() < 0.2:
            samples[generator.random(shape) < 0.1] = value
    return samples, error


@pytest.mark.parametrize("dtype", map(np.dtype, DTYPES), ids=str)
def test_every_sample_is_within_the_error(dtype):
    generator = np.random.default_rng(dtype.num)
    for _ in range(40):
        samples, error = drawn(generator, dtype)
        decoded, finite = round_trip(samples, max_error=error).numpy(), np.isfinite(samples)
        assert same(decoded[~finite], samples[~finite])
        pairs = zip(decoded[finite].tolist(), samples[finite].tolist(), strict=True)
        assert all(abs(Fraction(found) - Fraction(given)) <= error for found, given in pairs)


@pytest.mark.parametrize("dtype", map(np.dtype, DTYPES), ids=str)
def test_no_error_keeps_every_bit(dtype):
    generator = np.random.default_rng(dtype.num)
    patterns = generator.integers(256, size=(2, 7, 9 * dtype.itemsize), dtype=np.uint8).view(dtype)
    for samples in (patterns, *(drawn(generator, dtype)[0] for _ in range(15))):
        decoded = round_trip(samples, max_error=0).numpy()
        assert (decoded.dtype, decoded.tobytes()) == (dtype, samples.tobytes())


@pytest.mark.parametrize("error", [0, 0.001, 0.3])
def test_the_dtypes_that_only_torch_has(error):
    samples = (depth_map() * 7).bfloat16()
    decoded = round_trip(samples, max_error=error)
    assert decoded.dtype == torch.bfloat16
    assert (decoded.double() - samples.double()).abs().max() <= error
    assert same(round_trip(samples > 5, max_error=error), samples > 5)


@pytest.mark.parametrize("marker", [NO_DATA, -3.4e38, -9999, 1e20, 9.96921e36, np.nan, -123456.7])
def test_no_data_is_exact_and_cheap(marker):
    samples = depth_map().clone()
    samples[:, 30:50, :40] = marker
    code = encode(samples, max_error=0.002)
    assert same(decode(code)[:, 30:50, :40], samples[:, 30:50, :40])
    assert code.bpp < 1.5 * encode(depth_map(), max_error=0.002).bpp


def test_a_marker_stays_exact_under_an_error_that_would_reach_it():
    samples = torch.tensor([[-9999, -9990, -9000, -8000, 0, 5]], dtype=torch.int16)
    assert (round_trip(samples, max_error=2000)[0] == -9999).tolist() == [[True] + [False] * 5]


def test_a_larger_error_gives_a_smaller_file():
    samples = scan().float() + torch.rand(scan().shape)
    sizes = [encode(samples, max_error=error).bpp for error in (0, 1e-3, 0.1, 10, 1000)]
    assert sizes == sorted(set(sizes), reverse=True)


def test_coding_decoded_samples_again_changes_nothing():
    once = round_trip(depth_map(), max_error=0.003)
    assert same(round_trip(once, max_error=0.003), once)


@pytest.mark.parametrize("dtype", ["i1", "i2", "u4", "i8", "f2", "f4", "f8"])
def test_lossless_takes_any_samples(dtype):
    assert same(round_trip(raster(dtype, 3), lossless=True), raster(dtype, 3))


def test_lossless_gives_ordinary_pictures_their_usual_dtype():
    assert round_trip(photo() / 255, lossless=True).dtype == torch.uint8
    assert round_trip(photo().short(), lossless=True).dtype == torch.uint16
    assert round_trip(photo().short(), max_error=0).dtype == torch.int16


def test_an_exact_ordinary_picture_needs_no_new_version():
    for image in (photo(), mask()):
        assert encode(image, max_error=0.5) == encode(image, lossless=True)


def test_a_batch_gets_one_dtype_and_a_list_keeps_each():
    batch = torch.stack([torch.zeros(1, 96, 96), depth_map()])
    assert same(torch.stack(decode(encode(batch, lossless=True))), batch)
    images = [depth_map(), scan(), photo(96, 96, 1), depth_map().double()]
    assert all(map(same, decode(encode(images, max_error=0)), images))


@pytest.mark.parametrize(
    ("image", "arguments", "error", "message"),
    [
        (depth_map(), {"max_error": -1}, ValueError, "max_error must be"),
        (depth_map(), {"max_error": math.inf}, ValueError, "max_error must be"),
        (depth_map(), {"max_error": "1"}, TypeError, "max_error must be"),
        (depth_map(), {"max_error": 0, "quality": 50}, ValueError, "only one of"),
        (depth_map(), {"max_error": 0, "method": "jacquin"}, ValueError, "max_error applies"),
        (depth_map() * 9, {}, ValueError, "max_error= or lossless=True"),
        (np.zeros((4, 4), np.complex64), {"max_error": 1}, TypeError, "integers or floats"),
    ],
)
def test_what_cannot_be_promised_is_refused(image, arguments, error, message):
    with pytest.raises(error, match=message):
        encode(image, **arguments)


@pytest.mark.skipif(np.dtype(np.longdouble).itemsize <= 8, reason="it is float64 here")
def test_long_doubles_are_refused():
    with pytest.raises(TypeError, match="float64 first"):
        encode(np.ones((4, 4), np.longdouble), max_error=0)


def test_a_code_knows_its_dtype_and_gives_floats_as_they_are():
    code = pickle.loads(pickle.dumps(encode(scan(), max_error=0)))
    assert (code.dtype, code.version) == (torch.int16, 3)
    assert same(decode(code, dtype=torch.float64), scan().double())
    assert same(decode(code, dtype=torch.int16), scan())
    with pytest.raises(TypeError, match="cannot be rescaled"):
        decode(code, dtype=torch.uint8)
    (only,) = torchfractal.decode_passes(code)
    assert same(only, scan())


def test_unsigned_samples_keep_their_white():
    code = encode(photo(), max_error=2)
    assert torch.allclose(decode(code, dtype=torch.float32), decode(code) / 255)


def test_changing_a_result_leaves_the_code_as_it_was():
    code = FractalCode.from_bytes(encode(scan(), max_error=0).to_bytes())
    decode(code).zero_()
    assert same(decode(code), scan())


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_dtype_takes_a_crop_and_a_size(dtype):
    samples = (photo(channels=2) // 2).numpy().astype(dtype)
    code, part = encode(torch.from_numpy(samples), max_error=0), samples[:, 3:33, 5:45]
    assert same(decode(code, crop=(3, 5, 30, 40)), part)
    expected = F.interpolate(
        torch.from_numpy(part.astype("f4"))[None], (11, 50), mode="bilinear", antialias=True
    )
    small = decode(code, crop=(3, 5, 30, 40), size=(11, 50)).numpy()
    assert small.dtype == dtype
    assert np.abs(small - expected[0].numpy()).max() <= 0.51
    assert decode(code, scale=0.5).shape == (2, 20, 24)
    assert RandomResizedDecode(8)(code).shape == (2, 8, 8)


@pytest.mark.parametrize("marker", [NO_DATA, np.nan])
def test_a_size_never_blends_no_data(marker):
    samples = depth_map().clone()
    samples[:, :, :48] = marker
    small = decode(encode(samples, lossless=True), size=(24, 24))
    assert same(small[:, :, :12], samples[:, :24, :12])
    assert 0.4 < small[:, :, 12:].min() < small[:, :, 12:].max() < 1.25


def test_indices_keep_wide_class_numbers():
    labels = torch.tensor([[-1, 70000], [1 << 40, 3]]).repeat_interleave(5, 0).repeat_interleave(5, 1)
    assert decode(encode(labels, lossless=True), size=(3, 7), indices=True).unique().tolist() == [
        -1,
        3,
        70000,
        1 << 40,
    ]


@pytest.mark.parametrize(
    "image",
    [scan(), scan().int() - 100_000, scan().long() * 30 + 20_000, (scan() // 32).to(torch.int8)],
    ids=lambda x: str(x.dtype),
)
def test_negative_integers_take_a_quality(image):
    code = encode(image, quality=90)
    decoded, values = decode(code.to_bytes()), decode(code, dtype=torch.float64)
    assert decoded.dtype == code.dtype == image.dtype
    assert (decoded - image).float().std() < 0.03 * (int(image.max()) - int(image.min()))
    assert (values - decoded).abs().max() <= 0.51
    assert same(decode(code, crop=(8, 9, 20, 21)), decoded[:, 8:28, 9:30])
    assert same(FractalCompression(90, "adaptive")(image), decoded)


def test_negative_integers_meet_a_size_and_a_psnr():
    assert 0.97 * 1.5 <= encode(scan(), bpp=1.5).bpp <= 1.5
    decoded = round_trip(scan(), psnr=70)
    error = (decoded.double() - scan()).square().mean()
    assert torchfractal.psnr(scan(), decoded) == pytest.approx(10 * math.log10(65535**2 / error))
    assert 70 <= torchfractal.psnr(scan(), decoded) <= 70.2


def test_prediction_takes_negative_integers_and_no_measurements():
    actual = torchfractal.psnr(scan(), round_trip(scan()))
    assert torchfractal.predict_psnr(scan()).psnr == pytest.approx(actual, abs=1.5)
    assert torchfractal.acer(scan(), encode(scan())) > 0
    with pytest.raises(ValueError, match="no maps"):
        torchfractal.acer(photo(), encode(photo(), max_error=2))


@pytest.mark.parametrize(("samples", "mode"), [(depth_map(), "F"), (scan().int(), "I")])
def test_pillow_saves_and_opens_its_own_wide_modes(samples, mode):
    Image.fromarray(samples[0].numpy()).save(file := io.BytesIO(), "FRAC", max_error=0)
    with Image.open(file) as image:
        assert image.mode == mode
        assert same(np.asarray(image), samples[0])


def test_pillow_refuses_samples_that_it_would_change():
    with pytest.raises(OSError, match=r"float64; use torchfractal\.decode"):
        Image.open(io.BytesIO(encode(depth_map().double(), lossless=True).to_bytes()))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [5e-8, -5e-8])
def test_tiny_floats_are_not_taken_for_black(dtype, size):
    samples = torch.stack([photo(8, 8)[0] / 255, size * photo(8, 8)[0] / 255]).to(dtype)
    assert torch.equal(round_trip(samples, lossless=True), samples)


@pytest.mark.parametrize("dtype", [torch.int16, torch.int32, torch.float32])
@pytest.mark.parametrize("error", [1, 4, 5, 16, 50, 9999 / 2 / 100 / (1 - 2**-8)])
def test_no_measurement_becomes_a_marker(dtype, error):
    depths = torch.arange(-10900, -8852).view(1, 32, 64).to(dtype)
    depths[depths == -9999] = -9998
    decoded = round_trip(depths, max_error=error)
    assert not (decoded == -9999).any() and (decoded - depths).abs().max() <= error


@pytest.mark.parametrize("target", [{"lossless": True}, {"max_error": 1}], ids=str)
@pytest.mark.parametrize("dtype", [torch.uint16, torch.float32])
def test_class_numbers_keep_their_values_in_any_dtype(target, dtype):
    code = encode(photo(9, 9, 1) // 32, **target)
    assert torch.equal(decode(code, dtype=dtype, indices=True), decode(code).to(dtype))
