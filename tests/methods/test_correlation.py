import math

import pytest
import torch

from tests.pictures import photo
from torchfractal import FormatError
from torchfractal.methods.correlation import SpatialCorrelation, TextureCorrelation, pool
from torchfractal.methods.correlation.links import LINKS, MISS, Links
from torchfractal.methods.correlation.method import BASELINE
from torchfractal.ops.blocks import domain_blocks
from torchfractal.ops.dispatch import without_kernels
from torchfractal.ops.texture import texture_feature

SHAPE = (1, 48, 64)
GRID = BASELINE.grid(SHAPE)
BOTH = pytest.mark.parametrize("method", [SpatialCorrelation(), TextureCorrelation()], ids=lambda m: m.name)


def all_errors(ranges, domains):
    """Mean squared errors ``[R, D]`` under the best of the four scales."""
    ranges, domains = ranges.flatten(1).double(), domains.flatten(1).double()
    ranges, domains = ranges - ranges.mean(1, True).round(), domains - domains.mean(1, True)
    return torch.stack([torch.cdist(ranges, s * domains) ** 2 / 64 for s in (0.25, 0.5, 0.75, 1)]).amin(0)


@BOTH
def test_wavefronts_agree_with_the_paper_block_by_block(method, grey):
    symbols, comparisons = method.match_and_count(grey[None].float())
    chosen, links = symbols.choices.domain[0].tolist(), symbols.link[0].tolist()
    ranges, domains = GRID.ranges(grey.float())[0], domain_blocks(grey.float(), 8, 2)[0].flatten(0, 1)
    errors = all_errors(ranges, domains)
    feature = texture_feature(ranges)
    pool_feature = texture_feature(domains)
    delta, window = getattr(method, "delta", 1000), getattr(method, "window", 1000)
    (rows, columns), counted = GRID.domain_shape, 0
    for number, domain in enumerate(chosen):
        (row, column), tried = divmod(number, 8), []
        for down, right in ((0, 1), (1, 1), (1, 0), (1, -1)):
            neighbour = number - 8 * down - right
            if row and column and column - right < 8 and abs(feature[neighbour] - feature[number]) <= delta:
                y, x = divmod(chosen[neighbour], columns)
                tried += [
                    min(y + k * down, rows - 1) * columns + min(max(x + k * right, 0), columns - 1)
                    for k in range(4)
                ]
        counted += len(tried)
        hit = bool(tried) and bool(errors[number, tried].min() < method.threshold)
        if not hit:
            apart = (pool_feature - feature[number]).abs()
            tried = (apart <= max(window, apart.min())).nonzero()[:, 0].tolist()
            counted += len(tried)
        assert hit == (links[number] != MISS)
        assert domain in tried
        assert errors[number, domain] <= errors[number, tried].min() + 1e-3
    assert comparisons == counted
    assert 0 < links.count(MISS) < len(links)


@BOTH
def test_payloads_follow_equation_11_and_read_back(method):
    symbols = method.choose(torch.stack([photo(48, 64, seed=seed) for seed in range(2)]).float())
    payloads = method.write(symbols, (3, 48, 64))
    for payload, hits in zip(payloads, (symbols.link != MISS).sum(1).tolist(), strict=True):
        assert hits > 0
        position = math.ceil(math.log2(17 * 25))
        assert len(payload) == math.ceil((hits * (1 + 4 + 2 + 8) + (144 - hits) * (1 + position + 2 + 8)) / 8)
    read = method.read(payloads, (3, 48, 64))
    assert all(map(torch.equal, (*read.choices, read.link), (*symbols.choices, symbols.link)))


@BOTH
def test_a_pool_too_large_to_keep_gives_the_same_file(method, grey, monkeypatch):
    expected = method.write(method.choose(grey[None].float()), SHAPE)
    monkeypatch.setattr(pool, "_KEPT", 0)
    monkeypatch.setattr(pool, "_PIECE", 50)
    monkeypatch.setattr(pool, "_MEASURED", 50)
    assert method.write(method.choose(grey[None].float()), SHAPE) == expected
    with without_kernels():
        assert method.write(method.choose(grey[None].float()), SHAPE) == expected


@pytest.mark.parametrize("shape", [(1, 16, 16), (1, 200, 16), (1, 16, 200), (2, 136, 104)], ids=str)
def test_long_chains_of_links_lead_where_single_links_do(shape):
    grid = BASELINE.grid(shape)
    links, size = Links.of(grid, torch.device("cpu")), (shape[0], grid.range_count)
    link = (torch.rand(*size, LINKS) * links.allowed).argmax(2).where(links.allowed.any(1), MISS)
    stored = torch.randint(grid.domain_count, size) * (link == MISS)
    expected = stored.clone()
    for plane, number in (link != MISS).nonzero().tolist():
        candidates = links.candidates(slice(number, number + 1), expected, grid)
        expected[plane, number] = candidates[plane, 0, link[plane, number]]
    assert torch.equal(links.follow(link, stored, grid), expected)


@pytest.mark.parametrize(("number", "link"), [(3, 0), (8, 8), (15, 12)], ids=["top", "left", "right"])
def test_links_that_the_border_forbids_are_refused(grey, number, link):
    method = SpatialCorrelation()
    symbols = method.choose(grey[None].float())
    symbols.link[0, number] = link
    with pytest.raises(FormatError, match="border"):
        method.read(method.write(symbols, SHAPE), SHAPE)


@pytest.mark.parametrize(
    "setting", [{"threshold": -1}, {"threshold": math.nan}, {"delta": 1.5}, {"window": -1}]
)
def test_bad_settings_are_named(setting):
    with pytest.raises((TypeError, ValueError), match=next(iter(setting))):
        TextureCorrelation(**setting)
