import pytest
import torch

from tests.ops.obvious import transformed
from tests.pictures import photo
from torchfractal import ops
from torchfractal.models.quantizers import LinearQuantizer, MeanScaleQuantizer, RotatedQuantizer
from torchfractal.ops.matching import bounds

QUANTIZERS = [
    None,
    MeanScaleQuantizer(),
    MeanScaleQuantizer(1, 2),
    MeanScaleQuantizer(3, 6, max_scale=1.5, min_scale=0.5),
    LinearQuantizer(2, 3),
    LinearQuantizer(6, 8),
    RotatedQuantizer(2, 4),
    RotatedQuantizer(6, 7),
]
every_quantizer = pytest.mark.parametrize("quantizer", QUANTIZERS, ids=str)


def blocks(size, step=2, seed=0):
    plane = photo(6 * size, 8 * size, 1, seed)[0].float()
    return ops.range_blocks(plane, size).flatten(0, 1), ops.domain_blocks(plane, size, step).flatten(0, 1)


@torch.no_grad()
def assert_optimal(matches, ranges, domains, isometries, quantizer):
    """The matches draw what they claim, and no pair does better in float64."""
    ranges, domains = ranges.double()[:, None, None], domains.double()
    centred = quantizer is not None and quantizer.centred
    pool = torch.stack([transformed(domains, k) for k in range(isometries)], 1)
    if centred:
        pool = pool - pool.mean((2, 3), keepdim=True)

    def error(ranges, domains, scale, offset):
        return (scale[..., None, None] * domains + offset[..., None, None] - ranges).square().sum((-2, -1))

    scale, offset = ops.least_squares(ranges, pool, centred=centred)
    # A fit on the border between two levels may round either way, so the best error is a span.
    fits = [(scale, offset)]
    if quantizer is not None:
        fits = [quantizer(scale + a, offset + b) for a in (-1e-5, 1e-5) for b in (-1e-3, 1e-3)]
    errors = torch.stack([error(ranges, pool, *fit).flatten(1) for fit in fits])
    drawn = error(ranges[:, 0, 0], pool[matches.domain, matches.isometry], matches.scale, matches.offset)
    slack = 0.01 + 1e-5 * (drawn + (ranges - ranges.mean((3, 4), keepdim=True)).square().flatten(1).sum(1))
    assert ((matches.error - drawn).abs() <= slack).all()
    assert (drawn <= errors.amax(0).amin(1) + slack).all()
    assert (drawn >= errors.amin((0, 2)) - slack).all()


def check(ranges, domains, isometries=8, quantizer=None):
    assert_optimal(ops.search(ranges, domains, isometries, quantizer), ranges, domains, isometries, quantizer)


@every_quantizer
@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 8])
def test_search_equals_brute_force(size, quantizer):
    check(*blocks(size, step=max(1, size - 2), seed=size), quantizer=quantizer)


@pytest.mark.parametrize("isometries", range(1, 8))
@pytest.mark.parametrize("size", [3, 4])
def test_fewer_isometries(size, isometries):
    check(*blocks(size), isometries, QUANTIZERS[isometries])


@every_quantizer
def test_flat_and_repeated_blocks(quantizer):
    ranges, domains = blocks(4)
    flat = torch.tensor([0.0, 100.0, 255.0])[:, None, None].expand(3, 4, 4)
    ranges = torch.cat([ranges[:9], flat, domains[:3]])
    for pool in (flat, domains[:1], torch.cat([flat, domains[:5]]).repeat(9, 1, 1)):
        check(ranges, pool, quantizer=quantizer)


@every_quantizer
@pytest.mark.parametrize("tile", [1 << 20, 1 << 11])
def test_planes_have_their_own_pools_whatever_the_tile(quantizer, tile, monkeypatch):
    monkeypatch.setattr(bounds, "tile_size", lambda device: tile)
    monkeypatch.setattr(bounds, "_TILE_COLUMNS", 40)
    ranges, domains = map(torch.stack, zip(blocks(3, seed=1), blocks(3, seed=2), strict=True))
    ranges = torch.cat([ranges, ranges.flip(0)], 1)
    found = ops.search(ranges, domains, 4, quantizer)
    for plane in range(2):
        matches = ops.Matches(*(field[plane] for field in found))
        assert_optimal(matches, ranges[plane], domains[plane], 4, quantizer)


def test_a_planted_map_is_found():
    domains = 255 * torch.rand(100, 4, 4)
    found = ops.search(-0.5 * transformed(domains[37:38], 6) + 200, domains)
    assert [field.item() for field in found[:4]] == pytest.approx([37, 6, -0.5, 200], abs=1e-3)


@pytest.mark.parametrize(
    "shapes", [((4, 4), (4, 4)), ((2, 4, 4), (2, 3, 3)), ((2, 4, 4), (0, 4, 4)), ((2, 1, 4, 4), (3, 1, 4, 4))]
)
def test_wrong_shapes(shapes):
    with pytest.raises(ValueError, match="expected ranges"):
        ops.search(*map(torch.rand, shapes))
