"""Generated segmentation masks, for the benchmarks and the tests."""

import torch
import torch.nn.functional as F
from torch import Tensor


def regions(height: int = 60, width: int = 80, roughness: float = 0.05, seed: int = 0) -> Tensor:
    """A uint8 mask ``[1, H, W]`` of up to a dozen classes, each where its own random field is highest."""
    generator = torch.Generator().manual_seed(seed)

    def field(rows: int, columns: int) -> Tensor:
        noise = torch.randn(1, 12, rows, columns, generator=generator)
        return F.interpolate(noise, (height, width), mode="bicubic")

    return (field(3, 4) + roughness * field(height // 8 + 1, width // 8 + 1)).argmax(1).to(torch.uint8)
