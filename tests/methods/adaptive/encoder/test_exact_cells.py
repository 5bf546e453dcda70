"""Exact cells, from their choice to every way of using them."""

from fractions import Fraction

import pytest
import torch

from experiments.accelerator import accelerator
from tests.inside import exact_share, leaves_of, symbols_of
from tests.pictures import photo, portrait, screenshot, text
from torchfractal import decode, decode_passes, encode, nn, psnr
from torchfractal.bitstream.entropy import Recorder
from torchfractal.comparison.partition_figure import draw_partition
from torchfractal.images.view import Rectangle
from torchfractal.maps.enlargement import enlarged
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.encoder import encoder
from torchfractal.methods.adaptive.encoder.graphics import are_graphics
from torchfractal.methods.adaptive.format import context_layout
from torchfractal.methods.adaptive.format.hidden import hidden_nodes
from torchfractal.methods.lossless import CELL
from torchfractal.transforms import FractalCompression


@pytest.mark.parametrize("method", [Adaptive(), Adaptive(effort=1), Adaptive(tune="perceptual")], ids=repr)
@pytest.mark.parametrize("shape", [(128, 192, 3), (101, 187, 1), (70, 130, 4)], ids=str)
def test_text_is_exact_and_the_photograph_beside_it_is_not(method, shape):
    image, half = screenshot(*shape), shape[1] // 2
    code = encode(image, method, quality=60)
    decoded = decode(code.to_bytes())
    assert torch.equal(decoded[:, :, : half - 8], image[:, :, : half - 8])
    assert 28 < psnr(decoded[:, :, half:], image[:, :, half:]) < 50
    assert 0.4 < exact_share(code) < 0.6


def test_exact_cells_make_a_smaller_and_better_file(monkeypatch):
    image = screenshot()
    code = encode(image)
    monkeypatch.setattr(encoder, "are_graphics", lambda images: [False])
    without = encode(image)
    assert code.bpp < 0.6 * without.bpp and psnr(image, decode(code)) > psnr(image, decode(without))


def test_the_tree_spends_nothing_under_exact_cells():
    def symbols(width):
        image = torch.cat([photo(64, 64), text(64, width)], 2)
        tree, (part,), _ = symbols_of(encode(image, quality=60))
        assert part.covered[:, 8:].all()
        recorder, (source,) = Recorder(context_layout.initial_state(tree.tools)), tree.new_block_lists()
        context_layout.describe(source, tree.tools, hidden_nodes(part.covered, source.geometry), recorder)
        return len(recorder.finish())

    assert symbols(640) == pytest.approx(symbols(64), rel=0.1)


@pytest.mark.parametrize("quality", [1, 50, 90, 100])
@pytest.mark.parametrize(
    "image", [text(), screenshot(), text(channels=1) // 64], ids=["text", "mixed", "labels"]
)
def test_a_lossy_file_is_never_larger_than_the_lossless_one(image, quality):
    assert encode(image, quality=quality).bpp <= encode(image, lossless=True).bpp


def test_photographs_are_not_looked_at_twice():
    bordered = photo(200, 200)
    bordered[:, :, :3] = 0
    images = [
        photo(200, 200, seed=1),
        bordered,
        photo(200, 200, channels=1).expand(3, -1, -1),
        screenshot(200, 200),
    ]
    assert are_graphics(torch.stack(images).float()) == [False, False, False, True]


def test_floats_between_levels_get_no_exact_cells():
    assert exact_share(encode(text() / 255)) == 1
    assert exact_share(encode(text() / 256)) == 0


def test_sixteen_bits():
    image = (screenshot(channels=1).int() * 13 + 999).to(torch.uint16)
    assert torch.equal(decode(encode(image))[:, :, :88], image[:, :, :88])


def test_a_psnr_that_only_an_exact_file_meets_takes_no_lossy_trial(monkeypatch):
    monkeypatch.delattr(encoder.Encoder, "at")
    assert encode(photo(), psnr=99) == encode(photo(), bpp=24) == encode(photo(), lossless=True)


@pytest.mark.parametrize("target", [{"psnr": 36}, {"psnr": 52}, {"bpp": 1.0}])
def test_targets_hold(target):
    code = encode(image := screenshot(), **target)
    assert (
        0.97 <= code.bpp <= 1 if "bpp" in target else 0 <= psnr(image, decode(code)) - target["psnr"] <= 0.2
    )


def test_a_batch_of_every_kind_equals_one_by_one():
    images = [screenshot(), photo(128, 192), text(128, 192), screenshot(seed=1)]
    codes = encode(images)
    assert codes == [encode(image) for image in images]
    assert [round(2 * exact_share(code)) for code in codes] == [1, 0, 2, 1]
    assert all(map(torch.equal, decode([code.to_bytes() for code in codes]), map(decode, codes)))
    assert torch.equal(FractalCompression(75, "adaptive")(torch.stack(images)), torch.stack(decode(codes)))


@pytest.mark.parametrize("image", [screenshot(100, 180), text(30, 50)], ids=["mixed", "text"])
@pytest.mark.parametrize("scale", [0.5, 0.3, 1.5, 2])
def test_other_scales(image, scale):
    code = encode(image)
    scaled = decode(code, scale, dtype=torch.float32)
    whole = decode(code, dtype=torch.float32)[None]

    def resized(images, like):
        mode = {"mode": "area"} if scale == 0.5 else {"mode": "bicubic", "antialias": True}
        return torch.nn.functional.interpolate(images, like.shape[-2:], **mode).clamp(0, 1)

    if scale < 1:
        assert psnr(resized(whole, scaled)[0], scaled) > 35
    else:  # Reduced again, it is nearer to the coded picture than plain interpolation is.
        plain = resized(resized(whole, scaled), whole)
        assert psnr(resized(scaled[None], whole), whole) > psnr(plain, whole) + 2
    assert torch.equal(list(decode_passes(code, scale))[-1], decode(code, scale))


@pytest.mark.parametrize("image", [screenshot(), text(128, 192)], ids=["mixed", "text"])
def test_gradients_pass_straight_through(image):
    x, weights = (image[None].clamp(2, 253) / 255).requires_grad_(), torch.rand(1, *image.shape)
    out, code = nn.FractalCodec()(x), encode(x[0])
    (out.x_hat * weights)[..., :88].sum().backward()
    torch.testing.assert_close(x.grad[..., :88], weights[..., :88])
    assert (out.x_hat[0] * 255 - decode(code)).abs().max() < 0.51 and out.bpp.item() == pytest.approx(
        code.bpp
    )


@pytest.mark.slow
def test_on_a_simulated_accelerator():
    image = screenshot(64, 96)
    with accelerator() as device:
        codes = encode([image.to(device)]) + encode([image.to(device)], lossless=True)
        decoded = [decode(code, scale).cpu() for code in codes for scale in (1, 2)]
    assert codes == [encode(image), encode(image, lossless=True)]
    for found, expected in zip(
        decoded, [decode(code, scale, "cpu") for code in codes for scale in (1, 2)], strict=True
    ):
        assert (found.int() - expected).abs().max() <= 1


@pytest.mark.parametrize("image", [screenshot(), text(128, 192)], ids=["mixed", "text"])
def test_the_partition_shows_them(image):
    code = encode(image)
    *_, cells = leaves_of(code)
    assert cells.exact.all() and len(cells.corners) * CELL**2 == exact_share(code) * image[0].numel()
    assert draw_partition(code, image).startswith(b"\x89PNG")


def ramp():
    y, x = torch.meshgrid(*[torch.arange(96)] * 2, indexing="ij")
    return torch.stack([2 * x, 2 * y, x + y]).to(torch.uint8)


@pytest.mark.parametrize("image", [photo(20, 20).repeat(1, 6, 6), ramp()], ids=["tiles", "ramp"])
def test_patterns_without_flat_runs_are_found(image):
    assert encode(image, quality=100).bpp <= encode(image, lossless=True).bpp


def test_pure_white_has_a_gradient():
    x = (text()[None] / 255).requires_grad_()
    nn.FractalCodec()(x).x_hat.sum().backward()
    assert (x == 1).any() and torch.allclose(x.grad, torch.ones_like(x))


def test_an_exact_file_has_a_zero_gradient_in_its_start():
    start = torch.rand(3, 64, 96, requires_grad=True)
    decode(encode(text(), lossless=True), start=start, dtype=torch.float32).sum().backward()
    assert torch.equal(start.grad, torch.zeros_like(start))


def test_enlarging_draws_no_seam_around_exact_cells():
    code = encode(screenshot(), quality=60)
    large, small = (decode(code, scale, dtype=torch.float32) * 255 for scale in (3, 1))
    edge = 3 * 8 * int(symbols_of(code).exact[0].covered.all(0).argmin())
    expected = enlarged(small[None], Fraction(3), Rectangle(0, 0, 128, 192))[0]
    assert (large - expected.clamp(0, 255))[..., edge : edge + 6].abs().mean() < 0.2


def test_a_mixed_batch_decodes_as_its_images_do_at_any_scale():
    codes = encode([photo(128, 192), screenshot(), text(128, 192)], quality=50)
    assert all(map(torch.equal, decode(codes, 1.5), (decode(code, 1.5) for code in codes)))


@pytest.mark.parametrize("quality", [30, 55, 90])
def test_an_image_that_turns_lossless_leaves_the_rest_of_its_batch_alone(quality):
    tiled = [portrait()[:, 60 : 60 + side, 70 : 70 + side].repeat(1, 4, 4)[:, :64, :64] for side in (16, 32)]
    images = [*tiled, text(64, 64), screenshot(64, 64), photo(64, 64)]
    assert encode(images, quality=quality) == [encode(image, quality=quality) for image in images]
