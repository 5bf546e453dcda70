"""Each kernel of ``ops`` and ``images`` against its tensor code, at sizes on both sides of a vector's."""

import itertools

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from tests.twins import twins
from torchfractal.images.colour import Colour
from torchfractal.images.levels import from_levels
from torchfractal.kernels import colour
from torchfractal.kernels.resample import mix_and_resample
from torchfractal.ops import BlockMaps, contract, dispatch
from torchfractal.ops.blocks import marked
from torchfractal.ops.collage import CollageOperator
from torchfractal.ops.dct import add_inverse_dct
from torchfractal.ops.pyramid import expand
from torchfractal.ops.resample import resample, taps_between
from torchfractal.ops.soft import soft_means

every_shape = pytest.mark.parametrize(
    "shape", [(1, 1, 1), (2, 1, 15), (3, 2, 16), (1, 5, 17), (2, 9, 70)], ids=str
)


def test_only_plain_float32_on_the_cpu_goes_to_kernels():
    plain = torch.zeros(2)
    assert dispatch.compilable(plain, plain.int())
    for other in (plain.double(), plain.to("meta"), plain.clone().requires_grad_()):
        assert not dispatch.compilable(plain, other)
    assert twins(lambda: dispatch.compilable(plain)) == (True, False)


@every_shape
@pytest.mark.parametrize("op", [expand, lambda x: contract(expand(x).square()), lambda x: marked(x.int())])
def test_ops_that_equal_their_twins_bit_for_bit(op, shape):
    planes = torch.randn(shape)
    assert torch.equal(*twins(lambda: op(planes)))


@every_shape
@pytest.mark.parametrize("margin", [0, 3, 56])
def test_soft_means(shape, margin):
    planes = torch.randn(shape)
    assert_close(*twins(lambda: soft_means(planes, margin)))


@every_shape
@pytest.mark.parametrize("channels", [1, 2, 3, 5])
def test_colour_and_rounding(shape, channels):
    count, height, width = shape
    mixing = Colour(torch.randn(count, 3, 3), torch.rand(count) + 0.5, torch.randn(count, channels))
    images = torch.randn(count, channels, height, width)
    assert_close(*twins(lambda: (mixing.to_planes(images), mixing.to_channels(images.flatten(0, 1)))))
    halves = (images * 400).round() / 2
    assert all(map(torch.equal, *twins(lambda: [from_levels(image, None, None) for image in halves])))


@every_shape
@pytest.mark.parametrize("channels", [1, 2, 3, 5])
def test_mixing_a_crop_to_bytes_is_mixing_and_then_rounding(shape, channels):
    count, height, width = shape
    mixing = Colour(torch.randn(count, 3, 3), torch.rand(count) + 0.5, 255 * torch.rand(count, channels))
    planes = (100 * torch.randn(count * channels, height + 2, width + 3))[:, 2:, 3:]
    found = colour.mix_to_bytes(*(part.numpy() for part in mixing), dispatch.strided(planes))
    expected = mixing.to_channels(planes).round().clamp(0, 255).to(torch.uint8)
    assert_close(torch.from_numpy(found), expected, atol=0, rtol=0)


@pytest.mark.parametrize("size", [4, 8, 16, 32, 64])
def test_inverse_dct(size):
    blocks, keep = marked(torch.rand(2, 3, 4) < 0.7), min(size, 32)
    sparse = torch.rand(len(blocks), keep, keep) < torch.rand(len(blocks), 1, 1) ** 6
    coefficients = torch.randint(-9, 10, sparse.shape).float() * sparse
    start = torch.randn(2, 3 * size, 4 * size)

    def drawn():
        add_inverse_dct(planes := start.clone(), blocks, coefficients, size)
        return planes

    assert_close(*twins(drawn), atol=1e-4, rtol=0)


@pytest.mark.parametrize("size", [4, 8, 12, 16, 32, 48])
@pytest.mark.parametrize("kind", ["centred", "normalised"])
def test_passes_with_domains_that_hang_over_the_edge(size, kind):
    base, planes, blocks = *torch.randn(2, 2, 4 * size, 5 * size), marked(torch.rand(2, 4, 5) < 0.7)
    domains = blocks[:, 1:] * size + torch.randint(-2 * size, size, (len(blocks), 2))
    scale, offset = torch.randn(2, len(blocks))
    maps = BlockMaps(
        size, blocks[:, 0], blocks[:, 1:] * size, domains, 0 * blocks[:, 0], scale**5, offset, kind
    )

    def two_passes():
        step = CollageOperator(
            base, [maps._replace(scale=maps.scale.clamp(-2, 2)) if kind == "centred" else maps], True
        )
        return step.again(step(planes))

    assert_close(*twins(two_passes), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("kind", ["area", "bilinear", "bicubic"])
@pytest.mark.parametrize("size", [(1, 1), (3, 40), (17, 16), (33, 9), (70, 101)], ids=str)
def test_resampling_is_torchs(kind, size):
    planes = torch.randn(3, 40, 90)[1:, 2:37, 5:75]
    limited = planes.clamp(-1, 2)[None]
    expected = F.interpolate(limited, size, mode=kind, antialias=kind != "area")[0]
    for found in twins(lambda: resample(planes, size, kind, (-1, 2))):
        assert_close(found, expected, atol=2e-5, rtol=0)


@pytest.mark.parametrize("kind", ["area", "bilinear", "bicubic"])
@pytest.mark.parametrize("old", [(1, 1), (20, 15), (3, 16), (16, 17), (5, 32), (40, 33), (150, 70)], ids=str)
@pytest.mark.parametrize("channels", [1, 3, 4])
def test_mixing_and_resampling_in_strips_is_one_after_the_other(kind, old, channels):
    planes = (50 * torch.randn(channels, old[0] + 2, old[1] + 3))[:, 2:, 3:]
    colour = Colour(torch.randn(1, 3, 3), torch.tensor([1.5]), 128 + torch.randn(1, channels))
    for size in itertools.product([1, 15, 16, 17, 33], repeat=2):
        with dispatch.without_kernels():
            expected = resample(colour.to_channels(planes)[0], size, kind, (0, 255))
        arguments = *map(dispatch.array_of, colour), dispatch.strided(planes), *taps_between(old, size, kind)
        found = torch.from_numpy(mix_and_resample(*arguments))
        assert found.dtype == torch.uint8
        assert_close(found.float(), expected.clamp(0, 255), atol=0.505, rtol=0)
