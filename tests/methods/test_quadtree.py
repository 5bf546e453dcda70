"""What the quadtree adds to the contract: its splits, its scales and its colour planes."""

import pytest
import torch

from tests.pictures import photo
from torchfractal import FormatError, decode, encode, psnr
from torchfractal.methods.quadtree import Quadtree
from torchfractal.models.quantizers import MeanScaleQuantizer
from torchfractal.ops import domain_blocks, range_blocks, search


def size(image, method):
    return len(encode(image, method).to_bytes())


def test_leaves_cover_every_pixel_once():
    method, images = Quadtree(), torch.stack([photo(48, 80, seed=seed) for seed in (0, 1)]).float()
    system = method.system(method.choose(images), (3, 48, 80), images.device)
    pixels = torch.cat([maps.range_pixels(48, 80).flatten() for maps in system.maps])
    assert [maps.size for maps in system.maps] == [16, 8, 4]
    assert torch.equal(pixels.sort().values, torch.arange(images.numel()))


def test_the_threshold_doubles():
    image = photo(96, 96, 1).float()
    (tree,) = Quadtree(threshold=20, c=3).choose(image[None])
    for tier, block, threshold in zip(tree, (16, 8, 4), (20, 40, torch.inf), strict=True):
        ranges, domains = range_blocks(image[0], block), domain_blocks(image[0], block, 2 * block)
        error = search(ranges.flatten(0, 1), domains.flatten(0, 1), 8, MeanScaleQuantizer(max_scale=3)).error
        assert len(tier.blocks)
        assert torch.equal(tier.split, error[tier.blocks] / block**2 > threshold)


def test_a_lower_threshold_buys_quality_with_bytes():
    image, fine, coarse = photo(64, 64, 1), Quadtree(5), Quadtree(200)
    assert size(image, fine) > size(image, coarse)
    assert psnr(image, decode(encode(image, fine))) > psnr(image, decode(encode(image, coarse))) + 1


@pytest.mark.parametrize("c", [1, 3])
def test_scales_reach_c(c):
    method, image = Quadtree(c=c), photo(64, 64, 1).float()
    system = method.system(method.choose(image[None]), image.shape, image.device)
    assert c / 2 < max(maps.scale.abs().max() for maps in system.maps) <= c


def test_grey_in_three_channels_stays_grey_and_costs_little():
    grey = photo(64, 64, 1)
    rgb = grey.repeat(3, 1, 1)
    decoded = decode(encode(rgb, Quadtree())).int()
    assert (decoded - decoded[:1]).abs().max() <= 1
    assert size(rgb, Quadtree()) < 1.5 * size(grey, Quadtree())


@pytest.mark.parametrize("corner", range(8))
def test_saturated_colours_survive_the_clamp(corner):
    colour = torch.tensor([255 * (corner >> bit & 1) for bit in range(3)], dtype=torch.uint8)
    image = colour[:, None, None].repeat(1, 8, 8)
    assert (decode(encode(image, Quadtree())).int() - image).abs().max() <= 3


def test_a_short_payload_is_refused_before_the_tree_is_built():
    with pytest.raises(FormatError, match="too short"):
        Quadtree().read([bytes(8)], (16, 1 << 24, 1 << 24))


@pytest.mark.parametrize(
    ("name", "value"), [("threshold", -1), ("threshold", torch.nan), ("c", 0), ("c", 17)]
)
def test_bad_settings_are_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} "):
        Quadtree(**{name: value})


def test_ties_in_colour_do_not_depend_on_the_matmul_precision(request):
    """Luma and chroma are not whole numbers, so rounding decides between equally good matches."""
    images = [photo(seed=seed) for seed in range(20)]
    expected = [encode(image, Quadtree()) for image in images]
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision("medium")
    assert [encode(image, Quadtree()) for image in images] == expected
