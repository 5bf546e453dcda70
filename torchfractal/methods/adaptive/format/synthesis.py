"""From a tree's symbols to planes: the parts that the decoder and the encoder's closed loop share."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfractal.images.colour import Colour, turned_basis
from torchfractal.kernels.jit import zeros
from torchfractal.maps.system import MapSystem
from torchfractal.methods.adaptive.format.kernels import synthesis as kernels
from torchfractal.methods.adaptive.format.limits import LARGEST, MAP_SIZES, MAX_FREQUENCIES, PASSES, POOL
from torchfractal.methods.adaptive.format.pools import GAIN_STEP, local_maps, pool
from torchfractal.methods.adaptive.format.restoration import restore
from torchfractal.methods.adaptive.format.steps import step_size
from torchfractal.methods.adaptive.format.tree import Head, Level, compilable_levels, frequencies
from torchfractal.ops.blocks import fill_blocks, marked
from torchfractal.ops.collage import MAX_GAIN, BlockMaps, MapTable
from torchfractal.ops.dct import add_inverse_dct, basis
from torchfractal.ops.dispatch import array_of, compiled
from torchfractal.ops.pyramid import SLOPE_LIMIT, expand, haar_cells


def split_means(predicted: Tensor, details: Tensor, size: int) -> Tensor:
    """The means of the quarters of blocks of this ``size``, from their prediction and coded details."""
    return predicted + haar_cells(details.float() * (2 / size))


def fixed_term(roots: Tensor, levels: Sequence[Level]) -> Tensor:
    """The planes ``[P, H, W]`` without their fractal terms: means, smoothly enlarged, and residuals."""
    if compilable_levels(levels):
        return compiled(kernels.fixed_term, roots, levels.grids, _tables())
    means = [roots.float() / levels[0].size]
    for level in levels[:-1]:
        means.append(split_means(expand(means[-1]), level.details, level.size))
    planes = means[-1]
    for _ in range(levels[-1].size.bit_length() - 1):
        planes = expand(planes)
    for level, level_means in zip(levels, means, strict=True):
        # A leaf with a fractal term starts from its bare mean, since the domain brings its own slope.
        if level.size in MAP_SIZES and len(mapped := marked(level.gain)):
            fill_blocks(planes, mapped, level_means)
        if len(level.coefficients):
            add_inverse_dct(planes, marked(level.last), level.coefficients, level.size)
    return planes


def fractal_terms(levels: Sequence[Level]) -> Sequence[BlockMaps]:
    """The maps of every level that has any."""
    if compilable_levels(levels):
        return MapTable(kernels.maps(levels.grids, _tables()))
    maps = []
    for level in levels:
        if level.size in MAP_SIZES and len(blocks := marked(level.gain)):
            where = blocks.unbind(1)
            maps.append(local_maps(level.size, blocks, level.domain[where], level.gain[where]))
    return tuple(maps)


def system(base: Tensor, maps: Sequence[BlockMaps], **finish: Any) -> MapSystem:
    """How the fixed term and the fractal terms are iterated."""
    return MapSystem(base, maps, PASSES if maps else 1, start=base, soft=True, clamped=False, **finish)


def system_of(heads: Sequence[Head], roots: Tensor, levels: Sequence[Level]) -> MapSystem:
    """A whole tree's system, with its filter and its colours."""
    strength = [head.strength for head in heads]
    filtered = (
        functools.partial(restore, levels=levels, strength=strength) if any(map(any, strength)) else None
    )
    return system(
        fixed_term(roots, levels),
        fractal_terms(levels),
        restore=filtered,
        colour=colour_of(heads, roots.device),
    )


def colour_of(heads: Sequence[Head], device: torch.device) -> Colour:
    """How the planes of images with these heads relate to their channels."""
    fields = [(turned_basis(head.angles), step_size(head.step), head.centre) for head in heads]
    return Colour(
        *(torch.from_numpy(np.array(field, np.float32)).to(device) for field in zip(*fields, strict=True))
    )


@functools.cache
def _tables() -> kernels.Tables:
    octaves = LARGEST.bit_length()
    bases, shifts = zeros(octaves, MAX_FREQUENCIES, LARGEST), np.zeros((octaves, POOL, 2), np.int64)
    for octave in range(2, octaves):
        own = basis(1 << octave, frequencies(1 << octave))
        bases[octave, : len(own), : own.shape[1]] = own
        shifts[octave] = array_of(pool(1 << octave, torch.device("cpu")))
    return kernels.Tables(SLOPE_LIMIT, bases, shifts, GAIN_STEP, MAX_GAIN)
