import pytest
import torch

from experiments.fuzz import sealed
from torchfractal import FormatError, FractalCode, decode, decode_passes, encode, ops, psnr
from torchfractal.methods import Jacquin
from torchfractal.models.quantizers import RotatedQuantizer


@pytest.fixture
def code(rgb):
    return encode(rgb, Jacquin(4, 4))


def test_every_source_gives_one_picture(code, tmp_path):
    path, data = tmp_path / "a.frac", code.to_bytes()
    code.save(path)
    sources = [data, bytearray(data), memoryview(data), path, str(path)]
    for image in [*map(decode, sources), *decode(sources)]:
        assert torch.equal(image, decode(code))


@pytest.mark.parametrize(("dtype", "peak"), [(torch.uint16, 65535), (torch.float16, 1), (torch.float64, 1)])
def test_dtypes(code, dtype, peak):
    image = decode(code, dtype=dtype)
    assert image.dtype == dtype
    assert (image.double() * 255 / peak - decode(code)).abs().max() < 0.6


def test_each_pass_continues_from_the_last(code, rgb):
    images = list(decode_passes(code, dtype=torch.float32, passes=3))
    assert psnr(rgb, images[0]) < psnr(rgb, images[1]) < psnr(rgb, images[2])
    torch.testing.assert_close(decode(code, dtype=torch.float32, start=images[0], passes=2), images[2])


def test_other_scales_iterate_the_maps_on_their_grid(code):
    half, plain, double = (decode(code, scale, dtype=torch.float32) for scale in (0.5, 1, 2))
    assert psnr(ops.contract(double), plain) > 55
    assert psnr(ops.contract(plain), half) > 55
    assert (double[:, ::2] - double[:, 1::2]).abs().mean() > 0.002
    assert decode(code, 0.001).shape == (3, 1, 1)


def test_gradients_reach_the_start(code, rgb):
    start = (rgb / 510 + 0.25).requires_grad_()
    weights = torch.randn(rgb.shape)
    direction = torch.randn(rgb.shape)

    def score(start):
        return (decode(code, dtype=torch.float32, start=start, passes=2) * weights).sum()

    score(start).backward()
    slope = (score(start + 0.002 * direction) - score(start - 0.002 * direction)) / 0.004
    assert (start.grad * direction).sum().item() == pytest.approx(slope.item(), rel=0.02)


@pytest.mark.parametrize("quantizer", [None, RotatedQuantizer(5, 6)])
def test_codes_from_inference_mode_serve_autograd(grey, quantizer):
    with torch.inference_mode():
        code = FractalCode.from_bytes(encode(grey, Jacquin(quantizer=quantizer)).to_bytes())
    assert not decode(code, dtype=torch.float32).requires_grad
    start = torch.rand(10, 10, requires_grad=True)
    decode(code, 2, dtype=torch.float32, start=start, passes=2).square().sum().backward()
    assert start.grad.abs().sum() > 0


@pytest.mark.parametrize("function", [decode, decode_passes])
@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"scale": 0}, ValueError, "scale"),
        ({"scale": "2"}, TypeError, "scale"),
        ({"passes": 0}, ValueError, "passes"),
        ({"dtype": torch.int32}, TypeError, "dtype"),
        ({"start": torch.zeros(2, 4, 4)}, ValueError, "channels"),
        ({"code": 5}, TypeError, "FractalCode"),
        ({"max_pixels": 40 * 48 - 1}, FormatError, "max_pixels"),
        ({"scale": 2, "max_pixels": 40 * 48}, FormatError, "max_pixels"),
        ({"scale": 1000}, FormatError, "max_pixels"),
    ],
)
def test_bad_calls(code, function, arguments, error, message):
    with pytest.raises(error, match=message):
        function(**{"code": code, **arguments})


def test_the_limit_counts_padding_at_the_scale_asked_for():
    code = encode(torch.zeros(1, 1), Jacquin(block=256, isometries=1))
    with pytest.raises(FormatError, match=r"padd.*max_pixels"):
        decode(code, scale=1000)


def test_a_list_names_its_damaged_file(code, tmp_path):
    (tmp_path / "bad.frac").write_bytes(sealed(code.to_bytes()[:-9]))
    with pytest.raises(FormatError, match=r"bad\.frac: .*too short"):
        decode([code, tmp_path / "bad.frac"])
