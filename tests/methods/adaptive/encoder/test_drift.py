"""The encoder checks what its maps really decode to."""

import pytest
import torch

from tests.pictures import photo
from torchfractal import decode, encode, psnr
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.format import synthesis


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


def test_a_line_along_the_border_does_not_spoil_the_maps():
    image = photo(128, 128, channels=1).clone()
    image[:, -1], image[:, :, 0] = 0, 255
    with_maps, without = (decode(encode(image, Adaptive(fractal=on), bpp=0.5)) for on in (True, False))
    assert psnr(image, with_maps) > psnr(image, without) - 0.15
    tree = Adaptive().choose(image[None].float()).tree
    for tier in tree.tiers[1:]:
        maps = synthesis.fractal_terms([tier], tree.tools)
        assert all(((m.domains >= 0) & (m.domains <= 128 - 2 * m.size)).all() for m in maps)
