"""Each kernel of the adaptive coder against its tensor code."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

from tests.pictures import photo
from tests.twins import twins
from torchfractal import decode, encode, psnr
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.encoder import domains, rates, residual
from torchfractal.methods.adaptive.encoder.source import mean_pyramid
from torchfractal.methods.adaptive.encoder.tunes import TUNES
from torchfractal.methods.adaptive.format import residuals, restoration, synthesis
from torchfractal.methods.adaptive.format.limits import LUMA
from torchfractal.methods.adaptive.format.weighting import Weighting
from torchfractal.methods.target import Target
from torchfractal.ops.blocks import marked

every_size = pytest.mark.parametrize("size", [4, 8, 16, 32, 64])
every_tool = pytest.mark.parametrize(("bases", "weighted"), [(0, False), (8, False), (2, True)])
every_map_size = pytest.mark.parametrize("size", [4, 8, 16, 32])
every_mode = pytest.mark.parametrize(
    "method",
    [Adaptive(), Adaptive(1), Adaptive(7), Adaptive(residual=False), Adaptive(tune="perceptual")],
    ids=repr,
)


def mostly_equal(first, second):
    """Rounding may tip a near tie the other way."""
    return (first == second).flatten(1).all(1).float().mean() > 0.97


@pytest.fixture
def planes():
    """From flat to very busy, in steps."""
    contrasts = torch.tensor([0.004, 0.08, 3])[:, None, None]
    return (photo(192, 256).float() - 120) * contrasts + 0.01 * torch.rand(192, 256)


def costs(size, bases):
    lasts, secondaries = (
        rates.token_bits("hybrid", name, size, torch.device("cpu")) for name in (rates.LAST_KEY, "secondary")
    )
    return residual.Costs(size, lasts, secondaries[: 1 + 8 * bases if bases else 0], TUNES["psnr"].tradeoff)


def weighting(count, weighted):
    return Weighting(torch.rand(count) * 2 + 0.4, torch.rand(count) * 9) if weighted else None


@every_size
@every_tool
def test_rd_costs(planes, size, bases, weighted):
    for prediction in (None, planes.roll(1, 2)):
        arguments = planes, prediction, costs(size, bases), weighting(planes.numel() // size**2, weighted)
        found, expected = twins(partial(residual.rd_costs, *arguments))
        assert torch.isclose(found, expected, atol=0.05, rtol=2e-3).float().mean() > 0.99


def test_a_faint_blocks_cost_does_not_depend_on_the_blocks_beside_it():
    faint = 0.02 * torch.randn(1, 4, 256)
    mixed = faint.clone()
    mixed[:, :, ::32] += 9  # so that every vector of blocks has a busy one
    steps = weighting(64, True)
    alone, together = (residual.rd_costs(some, None, costs(4, 2), steps) for some in (faint, mixed))
    assert torch.equal(alone.view(8, 8)[:, 1:], together.view(8, 8)[:, 1:])


@pytest.mark.slow
@every_size
@every_tool
@pytest.mark.parametrize("rdoq", [False, True])
def test_quantization(planes, size, bases, weighted, rdoq):
    if size == 64:  # One in 200 has two costs that tie in float32, so a share needs more than 36 of them.
        planes = torch.cat([planes, planes.flip(1), planes.flip(2), planes.flip(1, 2)])
    blocks, previous = marked(torch.rand(len(planes), 192 // size, 256 // size) < 0.9), torch.zeros(0, 1, 1)
    steps, choices = weighting(len(blocks), weighted), []
    for shift in (1, 2):
        arguments = planes, planes.roll(shift, 2), blocks, previous, costs(size, bases), steps, rdoq
        found, expected = twins(partial(residual.quantize, *arguments))
        choices.append(torch.stack([torch.stack(symbols[:2], 1) for symbols in (found, expected)]))
        differing = (found.coefficients != expected.coefficients)[found.secondary == expected.secondary]
        assert differing.float().mean() < 1e-3 and found.coefficients.any()
        assert found.secondary.any() or not bases or size == 64
        previous, spectra = twins(
            partial(residuals.dequantize, found.coefficients, size, found.secondary, steps)
        )
        assert_close(previous, spectra, atol=2e-3, rtol=1e-5)
    assert mostly_equal(*torch.cat(choices, 1))


@every_map_size
@pytest.mark.parametrize(
    ("candidates", "keep", "with_residual"), [(5, 1, True), (72, 3, True), (128, 8, False)]
)
def test_ranking_and_fitting_domains(planes, size, candidates, keep, with_residual):
    blocks = marked(torch.rand(3, 192 // size, 256 // size) < size / 32)
    ranges = domains.Ranges(planes, (180, 250), size, mean_pyramid(planes, size)[size], blocks)
    found_in, rate = domains.Domains.of(planes.flip(2), 3), torch.rand(2, candidates)
    found, expected = twins(lambda: domains.rank(ranges, found_in, rate, with_residual, keep))
    assert mostly_equal(found, expected)
    chosen, steps = torch.where(torch.rand(len(blocks)) < 0.3, LUMA, found[:, 0]), torch.rand(len(blocks)) + 1
    fitted, expected = twins(lambda: domains.fit(ranges, found_in, chosen, steps))
    same = fitted.gain == expected.gain
    assert same.float().mean() > 0.99
    assert_close(
        (fitted.correlation, fitted.left[same]),
        (expected.correlation, expected.left[same]),
        atol=0.01,
        rtol=1e-3,
    )


def in_raster_order(maps):
    """The fields of some maps. The kernel lists them as a file does, quarter by quarter."""
    order = ((maps.plane << 32) + (maps.ranges[:, 0] << 16) + maps.ranges[:, 1]).argsort()
    return [maps.size, *(field[order] for field in maps[1:-1])]


@every_mode
@pytest.mark.parametrize("shape", [(5, 7, 1), (20, 30, 2), (130, 70, 3), (64, 200, 5)], ids=str)
def test_synthesis_and_restoration(method, shape):
    tree = method.choose_at(
        torch.stack([photo(*shape, seed=seed) for seed in range(2)]).float(), Target(60), [None] * 2
    ).tree
    assert_close(*twins(lambda: synthesis.fixed_term(tree.roots, tree.tiers, tree.tools)), atol=1e-4, rtol=0)
    assert torch.equal(*twins(lambda: restoration.leaf_classes(tree.tiers)))
    assert_close(*twins(lambda: list(map(in_raster_order, synthesis.fractal_terms(tree.tiers, tree.tools)))))
    base = synthesis.fixed_term(tree.roots, tree.tiers, tree.tools)
    assert_close(
        *twins(
            lambda: restoration.restore(
                base, restoration.leaf_classes(tree.tiers), tree.tools, [(10, 3), (7, 15)]
            )
        ),
        atol=1e-4,
        rtol=0,
    )


@pytest.mark.slow
@every_mode
def test_whole_files(method):
    image = photo(150, 200)
    ours, theirs = twins(lambda: encode(image, method, quality=60))
    assert ours.bpp == pytest.approx(theirs.bpp, rel=0.003)
    assert psnr(image, decode(ours)) == pytest.approx(psnr(image, decode(theirs)), abs=0.01)
    for scale in (1, 2, 0.5):
        assert_close(*twins(lambda: decode(ours, scale, dtype=torch.float32)), atol=1e-4, rtol=0)  # noqa: B023


@pytest.mark.parametrize("tune", ["psnr", "perceptual"])
@pytest.mark.parametrize("shape", [(5, 7, 1), (70, 100, 3)], ids=str)
def test_surveys(tune, shape):
    survey = Adaptive(tune=tune).encoder(photo(*shape)[None].float(), [None]).survey()
    for step in (0, 14000, 27000):
        assert_close(*twins(lambda: tuple(survey.at(step))), atol=0.01, rtol=0.01)  # noqa: B023


def test_threads_change_nothing(request):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    images, results = [photo(400, 400, seed=seed) for seed in range(2)], []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        codes = encode(images, quality=85)
        results.append((codes, torch.stack(decode(codes)).tolist()))
    assert results[0] == results[1]
