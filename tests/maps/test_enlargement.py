from fractions import Fraction

import pytest
import torch.nn.functional as F

from tests.pictures import photo, screenshot
from torchfractal.images.view import Rectangle
from torchfractal.maps import enlargement


@pytest.mark.parametrize("scale", [2, 3, 4, Fraction(7, 5)])
def test_squares_join_without_seams(monkeypatch, scale):
    images, crop = photo(70, 91)[None].float(), Rectangle(3, 5, 67, 80)
    whole = enlargement.enlarged(images, Fraction(scale), crop)
    monkeypatch.setattr(enlargement, "_SIDE", 96)
    assert (enlargement.enlarged(images, Fraction(scale), crop) - whole).abs().max() < 0.2


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize(("picture", "share"), [(photo, 0.5), (screenshot, 0.75)])
def test_the_result_agrees_with_the_small_picture_better_than_interpolation(picture, share, scale):
    small = picture()[None, :3, :40, :48].float()
    ours = enlargement.enlarged(small, Fraction(scale), Rectangle(0, 0, 40, 48))
    interpolated = F.interpolate(small, scale_factor=scale, mode="bicubic")
    errors = [
        (F.interpolate(large.clamp(0, 255), (40, 48), mode="bicubic", antialias=True) - small).std()
        for large in (ours, interpolated)
    ]
    assert errors[0] < share * errors[1]
