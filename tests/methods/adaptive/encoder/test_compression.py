"""Files must not grow, nor pictures get worse. When the encoder improves, tighten these figures."""

from pathlib import Path

import matplotlib
import pytest
from PIL import Image

from torchfractal import decode, encode, psnr
from torchfractal.methods import Adaptive

# What was measured, with 0.5% and 0.02 dB to spare for another processor's rounding.
LIMITS = [
    (Adaptive(), 30, 3446, 32.19),
    (Adaptive(), 75, 8523, 38.79),
    (Adaptive(effort=1), 60, 6987, 36.70),
    (Adaptive(effort=9), 60, 6386, 36.74),
    (Adaptive(tune="perceptual"), 60, 3782, 30.72),
    (Adaptive(residual=False), 50, 4789, 33.70),
    (Adaptive(fractal=False), 50, 5732, 35.42),
]


@pytest.fixture(scope="module")
def photograph():
    """Matplotlib's sample. Reducing it by 3 leaves little trace of its JPEG blocks."""
    with Image.open(Path(matplotlib.get_data_path(), "sample_data", "grace_hopper.jpg")) as image:
        return image.reduce(3)


@pytest.mark.parametrize(("method", "quality", "most_bytes", "least_psnr"), LIMITS, ids=repr)
def test_size_and_psnr(photograph, method, quality, most_bytes, least_psnr):
    data = encode(photograph, method, quality=quality).to_bytes()
    assert len(data) <= most_bytes
    assert psnr(photograph, decode(data)) >= least_psnr
