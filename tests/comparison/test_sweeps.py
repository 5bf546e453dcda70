import math

import pytest
import torch
from PIL import features

from tests.pictures import photo
from torchfractal.comparison import sweeps
from torchfractal.comparison.curves import Point
from torchfractal.comparison.peers import JPEG, JPEG_2000, PEERS
from torchfractal.methods import Adaptive


def test_our_curve_spans_the_rates_in_few_points():
    curve = sweeps.our_curve(photo(96, 96), Adaptive(effort=1))
    assert curve[0].bpp <= 0.125 and curve[-1].bpp >= 2
    assert 6 <= len(curve) <= 11


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("peer", PEERS, ids=lambda peer: peer.name)
def test_a_peer_comes_near_a_rate_and_keeps_the_channels(peer, channels):
    image = photo(96, 96, channels)
    data, decoded, point = sweeps.peer_sample_near(image, peer, 1.5)
    assert decoded.shape == image.shape
    assert point.bpp == 8 * len(data) / 96**2 == pytest.approx(1.5, rel=0.1)
    assert point.psnr > 30


def test_only_jpeg_2000_takes_16_bits(grey):
    deep = (grey.int() * 257).to(torch.uint16)
    assert sweeps.peer_curve(deep, JPEG_2000)[-1].psnr > 40
    with pytest.raises(ValueError, match="16 bits"):
        sweeps.peer_curve(deep, JPEG)


def test_a_missing_codec_says_so(rgb, monkeypatch):
    monkeypatch.setattr(features, "check", lambda _: False)
    with pytest.raises(ValueError, match="built without"):
        sweeps.peer_curve(rgb, JPEG)


def test_graphics_get_points_below_the_quality_at_which_they_are_exact(monkeypatch):
    def sample(image, method, quality):
        point = Point(0.4, math.inf) if quality > 24 else Point(0.1 + quality / 100, 10 + quality)
        return sweeps.Sample(b"", image, point)

    monkeypatch.setattr(sweeps, "our_sample", sample)
    assert len(sweeps.our_curve(photo(), Adaptive())) >= 7
