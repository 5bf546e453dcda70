import pytest
import torch

from tests.pictures import photo
from torchfractal.kernels import span_search
from torchfractal.methods.correlation import SpatialCorrelation, TextureCorrelation
from torchfractal.methods.correlation.matcher import Matcher
from torchfractal.methods.correlation.method import BASELINE
from torchfractal.methods.correlation.pool import SortedPool
from torchfractal.ops.dispatch import without_kernels
from torchfractal.ops.fit import Moments
from torchfractal.ops.texture import texture_feature

BOTH = pytest.mark.parametrize("method", [SpatialCorrelation(), TextureCorrelation()], ids=lambda m: m.name)
PICTURES = {
    "photo": lambda: photo(48, 72),
    "one domain": lambda: photo(16, 16),
    "narrow": lambda: photo(70, 9),
    "noise": lambda: torch.randint(256, (1, 40, 56)),
    "extremes": lambda: 255 * torch.randint(2, (2, 16, 24)).repeat_interleave(2, 1).repeat_interleave(2, 2),
    "ties": lambda: torch.randint(256, (1, 6, 10)).repeat(1, 8, 7),
    "flat": lambda: torch.full((1, 32, 64), 77),
}


def outcome(method, images):
    symbols, comparisons = method.match_and_count(images.float())
    return torch.stack([*symbols.choices, symbols.link]).tolist(), comparisons


@BOTH
@pytest.mark.parametrize("picture", PICTURES)
def test_kernels_match_and_count_as_the_tensor_code(method, picture):
    images = PICTURES[picture]()[None]
    with without_kernels():
        expected = outcome(method, images)
    assert outcome(method, images) == expected


@BOTH
@pytest.mark.parametrize("picture", ["photo", "ties"])
def test_threads_and_batches_change_nothing(method, picture, monkeypatch):
    images = PICTURES[picture]()[None] / 1.1
    expected = outcome(method, images)[0]
    monkeypatch.setattr(span_search, "_PAIRS_A_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    together = outcome(method, torch.cat([images.flip(-1), images]))[0]
    assert [field[1:] for field in together] == expected


def test_any_pairs_and_spans_of_fractional_pixels():
    planes, grid = photo(40, 64, channels=2) + torch.rand(2, 40, 64), BASELINE.grid((2, 40, 64))
    ranges = Moments.of(grid.ranges(planes).flatten(2).flatten(0, 1))
    matcher = Matcher(ranges, SortedPool(planes, grid, texture_feature), BASELINE.rounding)
    who = torch.arange(2 * grid.range_count)
    starts = who[:, None] // grid.range_count * grid.domain_count
    spans = starts + torch.randint(grid.domain_count, (len(who), 2)).sort().values + torch.tensor([0, 1])
    numbers = starts + torch.randint(grid.domain_count, (len(who), 5))
    pairs = who[None], numbers[None], torch.rand(1, len(who), 5) < 0.7

    def errors():
        return matcher.compare(*pairs), matcher.fit(who, matcher.search(who, spans)).error

    with without_kernels():
        expected = errors()
    torch.testing.assert_close(errors(), expected, rtol=1e-4, atol=0.1)
