from fractions import Fraction

import pytest

from tests.pictures import photo
from torchfractal.images.view import Rectangle
from torchfractal.maps import enlargement


@pytest.mark.parametrize("scale", [2, 3, 4, Fraction(7, 5)])
def test_squares_join_without_seams(monkeypatch, scale):
    images, crop = photo(70, 91)[None].float(), Rectangle(3, 5, 67, 80)
    whole = enlargement.enlarged(images, Fraction(scale), crop)
    monkeypatch.setattr(enlargement, "_SIDE", 96)
    assert (enlargement.enlarged(images, Fraction(scale), crop) - whole).abs().max() < 0.2
