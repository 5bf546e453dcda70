"""A quality means the same for the bulk of a 16-bit channel, whatever else the image holds."""

import pytest
import torch

from experiments.accelerator import accelerator
from experiments.fuzz import mutants
from tests.pictures import photo
from torchfractal import FormatError, FractalCode, acer, decode, decode_passes, encode, predict_psnr, psnr
from torchfractal.images.levels import depth_of, windows_of
from torchfractal.methods import BY_NAME, Adaptive
from torchfractal.transforms import FractalCompression

pytestmark = pytest.mark.filterwarnings("error")

FAST = Adaptive(effort=1)
SCAN = photo(64, 80, 1).int() * 4 + 2000
Y, X = torch.meshgrid(torch.arange(64), torch.arange(80), indexing="ij")


def deep(image):
    return image.float().round().clamp(0, 65535).int().to(torch.uint16)


def drawn(*shape, seed=0):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(seed))


def error(image, decoded, where=...):
    return (image.float() - decoded.float())[where].square().mean().sqrt().item()


HOT = SCAN.masked_fill((Y == 3) & (X == 3), 65535)
STARS = sum(6e4 * a * (-((Y - 64 * b) ** 2 + (X - 80 * c) ** 2) / 2).exp() for a, b, c in drawn(7, 3))
SPOILT = {
    "hot pixel": HOT,
    "speckles": torch.where(drawn(64, 80) < 0.04, 65535 * drawn(64, 80, seed=1), SCAN),
    "stars": SCAN + STARS,
    "no data": SCAN.masked_fill(X > 50, 0),
    "mostly no data": SCAN.masked_fill((X < 25) | (Y > 40), 65535).masked_fill(X > 60, 0),
    "filler and hot pixel": HOT.masked_fill(X > 30, 9999),
}


@pytest.mark.parametrize("image", SPOILT.values(), ids=SPOILT)
def test_the_bulk_keeps_its_quality_and_outliers_their_values(image):
    image = deep(image)
    decoded, bulk, far = decode(encode(image, FAST)), image.int() == SCAN, (image.int() - 2500).abs() > 2400
    assert error(SCAN, decoded, bulk) < 1.5 * error(SCAN, decode(encode(deep(SCAN), FAST)), bulk)
    assert far.any() and torch.equal(decoded.int()[far], image.int()[far])


@pytest.mark.slow
@pytest.mark.parametrize("method", BY_NAME)
def test_every_method_does(method):
    clean, spoilt = (encode(deep(image[:, :32, :32]), method) for image in (SCAN, HOT))
    assert decode(spoilt)[0, 3, 3] == 65535 and spoilt.version == 2
    assert error(HOT[:, :32, :32], decode(spoilt)) < 1.1 * error(SCAN[:, :32, :32], decode(clean))
    assert len(spoilt.to_bytes()) < len(clean.to_bytes()) * 1.05 + 40


@pytest.mark.parametrize("channels", [2, 3, 4, 5])
@pytest.mark.parametrize("other", [SCAN * 0 + 65535, (X > 40)[None] * 65535, photo(64, 80, 1, 2).int() * 257])
def test_other_channels_do_not_matter(channels, other):
    bands = photo(64, 80, channels - 1).int() * 4 + 2000
    decoded = decode(encode(deep(torch.cat([bands, other])), FAST))
    assert error(bands, decoded[:-1]) < 1.5 * error(bands, decode(encode(deep(bands), FAST)))


ORDINARY = {
    "photograph": photo().int() * 257,
    "weak channel": photo().int() * torch.tensor([257, 230, 190])[:, None, None],
    "linear light": (photo(64, 80) / 255) ** 2.2 * 65535,
    "exponential": -500 * drawn(1, 128, 128).log(),
    "log-normal": 500 * torch.special.ndtri(drawn(1, 128, 128)).exp(),
    "few dark levels": (-drawn(1, 64, 64).log() / 1.5).floor() * 257,
    "two values": (X > 70)[None] * 65535,
}


@pytest.mark.parametrize("image", ORDINARY.values(), ids=ORDINARY)
def test_ordinary_images_keep_one_window_and_version_1(image):
    assert depth_of(deep(image)) == depth_of(deep(image), windows_of(deep(image), wide=True))
    assert encode(deep(image), "jacquin").version == 1


def test_grey_stays_grey():
    image = deep(torch.cat([HOT, SCAN, SCAN]).masked_fill(X > 70, 0))
    decoded = decode(encode(image, "jacquin")).int()
    assert (decoded.amax(0) != decoded.amin(0)).nonzero().tolist() == [[3, 3]]


def test_a_smooth_subject_that_dwarfs_the_bulk_warns():
    y, x = torch.meshgrid(torch.arange(256), torch.arange(256), indexing="ij")
    galaxy = 6e4 * (-((y - 128) ** 2 + (x - 128) ** 2) / 288).exp()
    with pytest.warns(UserWarning, match="smooth regions"):
        depth_of(deep(1000 + 50 * drawn(1, 256, 256) + galaxy))


@pytest.mark.parametrize("name", ["hot pixel", "speckles", "no data"])
def test_targets_keep_their_guarantees(name):
    image = deep(SPOILT[name])
    assert 0.97 * 3 <= encode(image, FAST, bpp=3).bpp <= 3
    for floor in (65, 75):  # the smallest file of "no data" already has 57 dB
        assert floor <= psnr(image, decode(encode(image, FAST, psnr=floor))) <= floor + 0.2


def test_a_size_that_cannot_hold_the_outliers_is_met_with_a_warning():
    with pytest.warns(UserWarning, match="no room"):
        assert 0.97 * 0.5 <= encode(deep(SPOILT["speckles"]), FAST, bpp=0.5).bpp <= 0.5
    with pytest.raises(ValueError, match="cannot be met"):
        encode(deep(HOT), FAST, bpp=0.001)


@pytest.fixture(scope="module")
def bands():
    return deep(torch.cat([HOT, SPOILT["no data"] * 9]))


def test_batches_passes_floats_and_the_transform_agree(bands):
    images = [bands, deep(torch.cat([SCAN, SCAN])), photo(64, 80, 2)]
    codes = encode(images, FAST, quality=50)
    assert codes == [encode(image, FAST, quality=50) for image in images]
    decoded = decode(codes[0].to_bytes())
    assert torch.equal(decode(codes)[0], decoded)
    assert torch.equal(list(decode_passes(codes[0]))[-1], decoded)
    assert torch.equal(FractalCompression(50)(bands), decoded)
    assert (decode(codes[0], dtype=torch.float32) * 65535 - decoded.float()).abs().max() < 0.51
    start = torch.rand(2, 8, 8, requires_grad=True)
    decode(codes[0], dtype=torch.float32, start=start, passes=1).sum().backward()
    assert start.grad.isfinite().all()


def test_other_scales_place_the_outliers_and_do_not_ring(bands):
    code = encode(bands, FAST)
    large, small = decode(code, 2).int(), decode(code, 0.5).int()
    assert (large[0] > 3100).nonzero().tolist() == [[6, 6], [6, 7], [7, 6], [7, 7]]
    assert large[0].min() >= 2000 and large[1, :, 102:].max() == 0
    assert small[0, 1, 1].item() == pytest.approx(HOT[0, 2:4, 2:4].float().mean().item(), abs=60)
    for scale, size in [(0.3, (20, 24)), (1.5, (96, 120)), (0.001, (1, 1))]:
        assert decode(code, scale).shape == (2, *size)


@pytest.mark.parametrize(("method", "estimator"), [("jacquin", "full"), ("jacquin", "llpace"), (None, None)])
def test_prediction(bands, method, estimator):
    code, found = encode(bands, method), predict_psnr(bands, method, estimator)
    assert found.psnr == pytest.approx(psnr(bands, decode(code)), abs=1)
    assert acer(bands, code) == pytest.approx(found.acer, rel=0.15)


@pytest.mark.slow
def test_on_a_simulated_accelerator():
    image = deep(torch.cat([SPOILT["stars"]] * 3 + [SPOILT["no data"] * 9]))
    with accelerator() as device:
        code = encode(image.to(device), "jacquin")
        decoded, large = decode(code).cpu(), decode(code, 1.5).cpu()
        predicted = predict_psnr(image.to(device), "jacquin").psnr
    assert psnr(decoded, decode(encode(image, "jacquin"))) > 70
    assert psnr(large, decode(code.to_bytes(), 1.5)) > 90
    assert predicted == pytest.approx(predict_psnr(image, "jacquin").psnr, abs=0.1)


def test_damage_gives_a_format_error_or_a_picture(bands):
    for data in mutants(encode(bands[:, :16, 40:56].contiguous(), FAST).to_bytes(), 400):
        try:
            code = FractalCode.from_bytes(data, max_pixels=1 << 12)
        except FormatError:
            continue
        assert decode(code).shape == code.shape
