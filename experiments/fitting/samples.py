"""Trees of many kinds, as the tables of the static layout are fitted to them."""

import random
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from PIL import Image
from torch import Tensor

from torchfractal.io.pillow import from_pil
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.format.blocks import BlockList
from torchfractal.methods.adaptive.format.tools import Tools

# Drawn from. Most files in the static layout are of the tune for models, but it has to serve all.
_CODERS = (
    *[{"tune": "models"}] * 14,
    *[{"tune": "psnr"}] * 6,
    *[{"tune": "perceptual"}] * 2,
    {"fractal": False},
    {"residual": False},
)
_EFFORTS = 1, 2, 3, 5, 5, 5, 5, 5
_SHORT_SIDES = 64, 128, 256, 320, 320, 320, 320, 384, 512
_LONGEST_SIDE = 512


class Sample(NamedTuple):
    """One coded image."""

    blocks: BlockList
    tools: Tools


def varied(path: Path, chance: random.Random) -> Tensor:
    """An image ``[C, H, W]`` in colour or grey, mostly upright, at a size that people train on."""
    image = Image.open(path).convert(chance.choice(["L", *["RGB"] * 5]))
    if chance.random() < 0.3:
        image = image.transpose(chance.choice(list(Image.Transpose)))
    zoom = chance.choice(_SHORT_SIDES) / min(image.size)
    if zoom < 1 or chance.random() < 0.3:  # Enlarging stands in for soft cameras and microscopes.
        size = round(image.width * zoom), round(image.height * zoom)
        image = image.resize(size, chance.choice([Image.Resampling.BILINEAR, Image.Resampling.LANCZOS]))
    pixels = from_pil(image).pixels[:, :_LONGEST_SIDE, :_LONGEST_SIDE].float()
    if chance.random() < 0.1:  # a dark scene, with its noise
        noise = torch.randn(pixels.shape, generator=torch.Generator().manual_seed(chance.getrandbits(32)))
        pixels = (pixels.square() / 500 + chance.uniform(0, 4) * noise).clamp(0, 255).round()
    return pixels


def sample_of(folders: Sequence[Sequence[Path]], seed: int) -> Sample | None:
    """A random image of a random folder, coded with random settings; or None if it got exact pixels."""
    chance = random.Random(seed)
    image = varied(chance.choice(chance.choice(folders)), chance)
    method = Adaptive(chance.choice(_EFFORTS), fast_decode=False, **chance.choice(_CODERS))  # type: ignore[arg-type]
    step = method.step(chance.triangular(5, 100, 80))
    if chance.random() < 0.04:  # Only a size or a PSNR asks for such fine steps, of an image of 16 bits.
        image, step = image[:, :128, :128], chance.randrange(method.step(100))
        image = image + torch.rand(image.shape, generator=torch.Generator().manual_seed(seed))
    tree, (exact,), _ = method.encoder(image[None], [None]).at(step)
    return Sample(tree.new_block_lists()[0], tree.tools) if tree and not exact else None
