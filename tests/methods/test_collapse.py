import warnings

import pytest
import torch

from experiments.accelerator import accelerator
from tests.pictures import photo, portrait
from torchfractal import decode, encode, nn, psnr
from torchfractal.methods import Jacquin, Quadtree, SpatialCorrelation, TextureCorrelation, collapse
from torchfractal.methods.grid import Choices
from torchfractal.ops import apply_isometry, domain_blocks
from torchfractal.transforms import FractalCompression

pytestmark = pytest.mark.filterwarnings("error")

LINEAR = Jacquin(quantizer=nn.LinearQuantizer(3, 3))
ROTATED = Jacquin(quantizer=nn.RotatedQuantizer(2, 2))

ROW, COLUMN = torch.meshgrid(torch.arange(32), torch.arange(32), indexing="ij")
SIERPINSKI = 255 * (ROW & COLUMN == 0)[None].byte()
SKY = 200 + photo(30, 36) // 16
PORTRAIT = portrait()[:, 80:110, 20:56]

# A method, an image that collapses under it, and the dB that searching again must gain.
MENDED = {
    "linear": (LINEAR, 255 * (ROW == COLUMN)[None].byte(), 6),
    "rotated": (ROTATED, SKY, 4),
    "fast search": (Jacquin(step=1, quantizer=ROTATED.quantizer, search="one-norm"), SKY.repeat(1, 2, 1), 3),
    "quadtree": (Quadtree(c=16), PORTRAIT, 3),
}


def searched_once(image, method):
    """The paper's own file."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(collapse.CollageCoder, "choose", lambda self, images: self.match(images))
        return encode(image, method)


def collage_and_decoded(image, code):
    return psnr(image, decode(code, start=image, passes=1)), psnr(image, decode(code))


@pytest.mark.parametrize("case", MENDED)
def test_a_collapse_is_mended_in_a_file_of_the_same_size(case):
    method, image, gain = MENDED[case]
    first, code = searched_once(image, method), encode(image, method)
    collage, collapsed = collage_and_decoded(image, first)
    assert collapsed < collage - 4
    assert psnr(image, decode(code.to_bytes())) > max(collapsed + gain, collage - 4)
    assert code.bpp == first.bpp


@pytest.mark.parametrize(
    ("method", "image", "remedy"),
    [
        (LINEAR, 200 + photo(30, 36, 1) // 5, "try the default quantizer or one with more bits, or use"),
        (Jacquin(), SIERPINSKI, "use"),
        (Quadtree(), SIERPINSKI, "lower c, or use"),
        (SpatialCorrelation(), SIERPINSKI, "use"),
        (TextureCorrelation(), SIERPINSKI, "use"),
    ],
    ids=["linear", "jacquin", "quadtree", "spatial", "texture"],
)
def test_a_collapse_that_stays_is_reported_with_its_loss_and_a_remedy(method, image, remedy):
    with pytest.warns(UserWarning, match=f"; {remedy} the adaptive method$") as said:
        decoded = psnr(image, decode(encode(image, method)))
    collage, collapsed = collage_and_decoded(image, searched_once(image, method))
    assert decoded >= collapsed
    assert [warning.filename for warning in said] == [__file__]
    assert f"decodes {collage - decoded:.0f} dB below its collage" in str(said[0].message)


@pytest.mark.parametrize(
    "method",
    [Jacquin(), LINEAR, ROTATED, Quadtree(c=16), SpatialCorrelation()],
    ids=["jacquin", "linear", "rotated", "quadtree", "spatial"],
)
def test_the_short_check_agrees_with_decoding_and_spares_other_files(method):
    images = [low + photo(30, 36, seed=1) // contrast for low in (0, 120, 200) for contrast in (5, 16)]
    images += [photo(30, 36), PORTRAIT, SIERPINSKI[:, :30].repeat(3, 1, 2)[..., :36]]
    batch, firsts = torch.stack(images).float(), searched_once(images, method)
    scores = map(collage_and_decoded, images, firsts)
    expected = [decoded < min(collage - 4, 48.13) for collage, decoded in scores]
    assert (
        collapse.have_collapsed(method.system(method.match(batch), (3, 30, 36), batch.device), batch)
        == expected
    )
    assert len(set(expected)) == 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        codes = encode(images, method)
        assert codes == [encode(image, method) for image in images]
    assert all(code == first for code, first, bad in zip(codes, firsts, expected, strict=True) if not bad)


def test_a_picture_that_only_passes_by_the_image_has_collapsed():
    image, method = torch.full((1, 1, 16, 16), 100.0), Jacquin(quantizer=nn.LinearQuantizer(5, 7))
    system = method.system(method.match(image), (1, 16, 16), image.device)
    (maps,) = system.maps
    maps.scale.fill_(1)
    maps.offset.fill_(-28 / 10)  # from grey to the image in ten passes, and onwards
    assert collapse.have_collapsed(system, image) == [True]


def test_an_error_that_no_one_sees_is_no_collapse():
    image = torch.full((1, 1, 16, 16), 127.0)
    method = Jacquin(quantizer=nn.LinearQuantizer(5, 7))
    system = method.system(method.match(image), (1, 16, 16), image.device)
    (maps,) = system.maps
    maps.scale.fill_(1)
    maps.offset.fill_(0)  # a collage without error, and a picture that stays at 128
    assert collapse.have_collapsed(system, image) == [False]
    assert collapse.have_collapsed(system, image - 1) == [True]


def test_searching_again_takes_the_best_level_for_each_domain():
    planes, pool = photo(32, 32, 2).float(), photo(32, 32, 2, seed=1).float()
    found = Choices(*(field.view(2, -1) for field in LINEAR.rematch(None, planes, pool)))
    domains = domain_blocks(pool, 8, 16).flatten(1, 2)[torch.arange(2)[:, None], found.domain]
    domains, ranges = apply_isometry(domains, found.isometry), LINEAR.grid((2, 32, 32)).ranges(planes)
    levels = zip(*LINEAR.quantizer.lattice(planes.device), strict=True)
    errors = torch.stack(
        [(scale * domains + offset - ranges).square().sum((2, 3)) for scale, offset in levels]
    )
    assert torch.equal(8 * found.scale + found.offset, errors.argmin(0))


@pytest.mark.parametrize("method", [SpatialCorrelation(), TextureCorrelation()], ids=["spatial", "texture"])
def test_the_correlation_coders_search_again_in_the_given_pool(method, grey):
    planes, pool = grey.float(), photo(48, 64, 1, seed=2).float()
    first = method.match(planes[None])
    errors = [
        (method.system(symbols, (1, 48, 64), planes.device).attractor(pool, 1) - planes).square().mean()
        for symbols in (first, method.rematch(first, planes, pool))
    ]
    assert errors[1] < errors[0] / 1.5


@pytest.mark.parametrize("case", ["rotated", "quadtree"])
def test_the_layer_and_the_transform_equal_the_mended_file(case):
    method, image, _ = MENDED[case]
    state, code = torch.get_rng_state(), encode(image, method)
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(FractalCompression(method=method)(image), decode(code))
    x = (image[None] / 255).requires_grad_()
    out = nn.FractalCodec(method)(x)
    torch.testing.assert_close(out.x_hat[0], decode(code, dtype=torch.float32), atol=1e-4, rtol=0)
    assert out.bpp.item() == pytest.approx(code.bpp)
    (gradient,) = torch.autograd.grad(out.x_hat.square().sum(), x)
    assert gradient.isfinite().all() and gradient.any()


@pytest.mark.slow
@pytest.mark.parametrize("case", ["linear", "quadtree"])
def test_mending_on_a_simulated_accelerator(case, monkeypatch):
    method, image, _ = MENDED[case]
    monkeypatch.setattr(collapse, "_ROUNDS", 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = encode(image, method)
        with accelerator() as device:
            code = encode(image.to(device), method)
    assert code == expected != searched_once(image, method)
