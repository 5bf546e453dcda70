"""Seeded images with the statistics of photographs."""

import torch
import torch.nn.functional as F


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
