import math

import numpy as np
import pytest
import torch

from tests.rasters import depth_map
from torchfractal import encode
from torchfractal.images.metrics import psnr


def test_matches_float64_on_twelve_megapixels():
    a, b = np.random.default_rng(0).integers(0, 256, (2, 3000, 4000), dtype=np.uint8)
    expected = 10 * math.log10(255**2 / np.square(a.astype(np.int32) - b).mean())
    assert psnr(a, b) == pytest.approx(expected, abs=1e-4)


def test_each_side_has_its_own_peak():
    black, grey = torch.zeros(1, 4, 4), torch.full((4, 4), 51, dtype=torch.uint8)
    with torch.device("meta"):
        assert psnr(black, grey) == pytest.approx(20 * math.log10(5))
    assert psnr(grey, grey) == math.inf
    bright = np.full((4, 4), 65000, dtype=np.uint16)
    assert psnr(bright, bright + 1) == pytest.approx(20 * math.log10(65535))


def test_a_batch_gives_one_figure():
    batch = torch.stack([torch.zeros(3, 4, 4), torch.ones(3, 4, 4)])
    assert psnr(batch, torch.zeros_like(batch)) == pytest.approx(10 * math.log10(2))


def test_what_clamping_loses_counts_as_error_unless_it_is_a_stray_overshoot():
    depth, stray = depth_map(), torch.full((1, 16, 16), 0.5)
    expected = -10 * math.log10((depth - depth.clamp(0, 1)).square().mean())
    assert psnr(depth, depth.clamp(0, 1)) == psnr([depth.clamp(0, 1)], depth[None]) == pytest.approx(expected)
    stray[0, 3, 3] = 1.2
    assert psnr(stray, stray.clamp(0, 1)) == math.inf


def test_mismatches():
    with pytest.raises(ValueError, match=r"\(3, 4, 4\) and \(1, 4, 4\)"):
        psnr(torch.zeros(3, 4, 4), torch.zeros(4, 4))
    with pytest.raises(ValueError, match="2 and 1"):
        psnr(torch.zeros(2, 1, 4, 4), torch.zeros(4, 4))


def test_8_bit_levels_in_a_wider_type_give_a_warning(rgb, recwarn):
    psnr(rgb.int() * 200, rgb.int() * 201), psnr(rgb.int(), rgb.int()), encode(rgb.int(), "jacquin")
    assert not recwarn
    for call in (
        lambda: psnr(rgb, rgb.int()),
        lambda: psnr(rgb.short(), rgb.short() // 2),
        lambda: encode(rgb.int(), psnr=40),
    ):
        with pytest.warns(UserWarning, match=f"only reaches {rgb.max()}; cast it to uint8"):
            call()
