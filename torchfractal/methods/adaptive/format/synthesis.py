"""From a tree's symbols to planes: the parts that the decoder and the encoder's closed loop share."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfractal.images.colour import Colour, turned_basis
from torchfractal.maps.system import MapSystem
from torchfractal.methods.adaptive.format.pools import local_maps
from torchfractal.methods.adaptive.format.steps import step_size
from torchfractal.methods.adaptive.format.tree import PASSES, Level
from torchfractal.ops.blocks import add_blocks, take_blocks
from torchfractal.ops.collage import BlockMaps
from torchfractal.ops.dct import inverse_dct
from torchfractal.ops.pyramid import expand, haar_cells

_CHUNK = 1 << 20  # pixels of residuals drawn at a time


def split_means(predicted: Tensor, details: Tensor, size: int) -> Tensor:
    """The means of the quarters of blocks of this ``size``, from their prediction and coded details."""
    return predicted + haar_cells(details * (2 / size))


def fixed_term(roots: Tensor, levels: Sequence[Level]) -> Tensor:
    """The planes ``[P, H, W]`` without their fractal terms: means, smoothly enlarged, and residuals."""
    means = [roots.float() / levels[0].size]
    for level in levels[:-1]:
        means.append(split_means(expand(means[-1]), level.details.float(), level.size))
    planes = means[-1]
    for _ in range(levels[-1].size.bit_length() - 1):
        planes = expand(planes)
    for level, level_means in zip(levels, means, strict=True):
        # A leaf with a fractal term starts from its bare mean, since the domain brings its own slope.
        if len(mapped := level.gain.nonzero()):
            flat = level_means[mapped.unbind(1)][:, None, None]
            add_blocks(planes, mapped, flat - take_blocks(planes, level.size, mapped))
        if len(level.coefficients):
            count = _CHUNK // level.size**2
            for blocks, values in zip(
                level.last.nonzero().split(count), level.coefficients.split(count), strict=True
            ):
                add_blocks(planes, blocks, inverse_dct(values.float(), level.size))
    return planes


def fractal_terms(levels: Sequence[Level]) -> tuple[BlockMaps, ...]:
    """The maps of every level that has any."""
    maps = []
    for level in levels:
        if len(blocks := level.gain.nonzero()):
            where = blocks.unbind(1)
            maps.append(local_maps(level.size, blocks, level.domain[where], level.gain[where]))
    return tuple(maps)


def system(base: Tensor, maps: tuple[BlockMaps, ...]) -> MapSystem:
    """How the fixed term and the fractal terms are iterated."""
    return MapSystem(base, maps, PASSES if maps else 1, start=base, soft=True, clamped=False)


def colour_of(step: Tensor, centre: Tensor, angles: Tensor, device: torch.device) -> Colour:
    """How the planes of a tree with these fields relate to channels."""
    return Colour(
        turned_basis(angles).to(device), step_size(step).to(device), centre.to(device, torch.float32)
    )
