import pytest
import torch
import torch.nn.functional as F

from tests.pictures import portrait, screenshot, text
from tests.rasters import depth_map
from torchfractal._support.errors import LossWarning
from torchfractal.io.inputs import as_picture, as_pictures

pytestmark = pytest.mark.filterwarnings("error")


def bicubic(image, scale):
    return F.interpolate(image[None], scale_factor=scale, mode="bicubic")[0]


@pytest.mark.parametrize("make", [portrait, screenshot, text])
@pytest.mark.parametrize(
    "augment",
    [
        lambda image: bicubic(image, 0.44),
        lambda image: bicubic(image, 2),
        lambda image: bicubic(image[:, -32:, :32], 7),
        lambda image: image + 0.05 * torch.randn_like(image),
    ],
)
def test_ringing_and_noise_are_clamped_in_silence(make, augment):
    image = augment((make() / 240 - 0.05).clamp(0, 1))
    assert image.min() < 0 or image.max() > 1
    assert torch.equal(as_picture(image).pixels, image.clamp(0, 1))


@pytest.mark.parametrize(
    ("make", "percent"),
    [
        (depth_map, 22),
        (lambda: 1 - depth_map(), 22),
        (lambda: depth_map() * 0.88, 5),
        (lambda: torch.linspace(0.4, 1.25, 4096)[torch.randperm(4096)].view(1, 64, 64), 29),
    ],
)
def test_values_that_lie_outside_give_a_warning(make, percent):
    image = make()
    with pytest.warns(LossWarning, match=f"changes {percent}% of its samples; .* max_error="):
        assert torch.equal(as_picture(image).pixels, image.clamp(0, 1))


def test_one_such_image_in_a_batch_is_enough():
    with pytest.warns(LossWarning):
        as_pictures(torch.stack([depth_map()] + [depth_map() / 2] * 31))
