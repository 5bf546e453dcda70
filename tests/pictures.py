"""Seeded images with the statistics of photographs and of text, and one real photograph."""

from pathlib import Path

import matplotlib
import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image


def photo(height=40, width=48, channels=3, seed=0):
    """uint8 ``[C, H, W]``: fractal noise, a slanted edge and a disc, in correlated channels."""
    like = {"dtype": torch.float32, "device": "cpu"}
    generator = torch.Generator().manual_seed(seed)
    noise = torch.zeros(channels + 1, height, width, **like)
    for cell in (1, 2, 4, 8, 16, 32):
        coarse = torch.randn(
            1, channels + 1, height // cell + 2, width // cell + 2, generator=generator, **like
        )
        noise += cell**0.8 * F.interpolate(coarse, (height, width), mode="bicubic")[0]
    y, x = torch.linspace(-1, 1, height, **like)[:, None], torch.linspace(-1, 1, width, **like)
    slope, row, column = torch.rand(3, generator=generator, **like) - 0.5
    edge, disc = x > 2 * slope * y, (y - row) ** 2 + (x - column) ** 2 < 0.15
    image = 120 + 1.2 * noise[0] + 0.5 * noise[1:] + 45 * edge - 55 * disc
    return image.round().clamp(0, 255).to(torch.uint8)


def portrait():
    """uint8 ``[3, 200, 171]``: Matplotlib's sample.

    Reducing it by 3 leaves little trace of its JPEG blocks.
    """
    with Image.open(Path(matplotlib.get_data_path(), "sample_data", "grace_hopper.jpg")) as image:
        return torch.from_numpy(np.array(image.reduce(3))).permute(2, 0, 1).contiguous()


def text(height=64, width=96, channels=3, seed=0):
    """uint8 ``[C, H, W]``: a few glyphs with grey edges, repeated in two inks on white."""
    generator = torch.Generator().manual_seed(seed)
    glyphs = torch.randint(4, (6, 10, 7), generator=generator, device="cpu") ** 2 / 9
    glyphs[:, 8:], glyphs[:, :, 5:], glyphs[0] = 0, 0, 0
    chosen = torch.randint(6, (height // 10 + 1, width // 7 + 1), generator=generator, device="cpu")
    ink = glyphs[chosen].transpose(1, 2).flatten(2).flatten(0, 1)[:height, :width]
    colours = torch.randint(120, (channels, 2), generator=generator, device="cpu")
    colour = colours[:, torch.arange(height, device="cpu") // 20 % 2, None]
    return (255 - ink * (255 - colour)).round().to(torch.uint8)


def screenshot(height=128, width=192, channels=3, seed=0):
    """Text, with a photograph in its right half."""
    page = text(height, width, channels, seed)
    page[:, :, width // 2 :] = photo(height, width - width // 2, channels, seed)
    return page
