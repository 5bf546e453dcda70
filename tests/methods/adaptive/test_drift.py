"""The encoder checks what its maps really decode to."""

import pytest
import torch

from torchfractal import decode, encode, psnr
from torchfractal.methods import Adaptive


@pytest.mark.parametrize("method", [Adaptive(residual=False), Adaptive(effort=1)], ids=repr)
def test_maps_that_lean_on_padding_are_dropped(method):
    images = torch.randint(256, (40, 3, 3, 3), dtype=torch.uint8)
    decoded = decode(encode(images, method, quality=100))
    assert min(map(psnr, images, decoded)) >= 48


def test_clear_and_opaque_pixels_stay_so():
    y, x = torch.meshgrid(*[torch.arange(96.0)] * 2, indexing="ij")
    alpha = (((y - 40) ** 2 + (x - 50) ** 2 < 900) * 255).to(torch.uint8)
    decoded = decode(encode(torch.stack([x.to(torch.uint8), alpha])))[1]
    assert (decoded != alpha).float().mean() < 0.002
