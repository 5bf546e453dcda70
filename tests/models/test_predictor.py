import math

import pytest
import torch

from torchfractal.models.predictor import PSNRPredictor


@pytest.fixture
def points():
    acer = 10 ** (3 * torch.rand(200))
    return acer, 47 - 9.5 * acer.log10() + 0.2 * torch.randn(200)


def test_the_closed_form_finds_the_line_and_its_spread(points):
    line = PSNRPredictor().fit(*points)
    assert [line.beta1.item(), line.beta2.item()] == pytest.approx([47, -9.5], abs=0.1)
    assert line.spread.item() == pytest.approx(0.2, abs=0.03)
    torch.testing.assert_close(line.inverse(line(points[0])), points[0], rtol=1e-4, atol=0)


def test_descent_agrees_with_the_closed_form(points):
    closed_form = PSNRPredictor().fit(*points).state_dict()
    torch.testing.assert_close(PSNRPredictor(0, 0).fit(*points, steps=50).state_dict(), closed_form)
    assert PSNRPredictor(0, 0).fit(*points, steps=1).spread > 1


@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.Adam, torch.optim.LBFGS])
def test_an_ordinary_optimiser_agrees_too(kind, points):
    line = PSNRPredictor()
    optimiser = kind(line.parameters(), lr=0.1)

    def loss():
        optimiser.zero_grad()
        value = (line(points[0]) - points[1]).square().mean()
        value.backward()
        return value

    for _ in range(300):
        optimiser.step(loss)
    assert (line(points[0]) - PSNRPredictor().fit(*points)(points[0])).abs().max() < 0.01


def test_exactly_coded_images_are_left_out():
    line = PSNRPredictor().fit([0, 0.1, 1, 10, 100], [60, math.inf, 48, 38, 28])
    assert line(1000.0).item() == pytest.approx(18)
    assert line(0.0).isfinite()


@pytest.mark.parametrize(
    ("acer", "psnr", "message"),
    [
        ([1, 2], [40, 30], "too few"),
        ([5, 5, 5], [30, 31, 32], "identical"),
        ([1, 2, 3], [30, 31], "one PSNR for each"),
        ([1, 2, 3], [30, 31, math.nan], "NaN"),
    ],
)
def test_bad_points_are_explained(acer, psnr, message):
    with pytest.raises(ValueError, match=message):
        PSNRPredictor().fit(acer, psnr)


@pytest.mark.parametrize("key", [None, "jacquin(block=4)"])
def test_the_settings_survive_a_state_dict(key):
    line, copy = PSNRPredictor(), PSNRPredictor()
    line.fitted_for, copy.fitted_for = key, "other"
    copy.load_state_dict(line.state_dict())
    assert copy.fitted_for == key
