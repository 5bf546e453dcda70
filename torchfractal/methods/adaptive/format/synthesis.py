"""From a tree's symbols to planes: the parts that the decoder and the encoder's closed loop share."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfractal.images.colour import Colour, turned_basis
from torchfractal.images.view import Rectangle
from torchfractal.kernels.jit import Array, zeros
from torchfractal.maps.system import MapSystem, Overlay
from torchfractal.methods.adaptive.format import residuals
from torchfractal.methods.adaptive.format.kernels import synthesis as kernels
from torchfractal.methods.adaptive.format.kernels.synthesis import Part
from torchfractal.methods.adaptive.format.limits import (
    LARGEST,
    LUMA,
    MAP_SIZES,
    MAX_FREQUENCIES,
    PASSES,
    POOL,
)
from torchfractal.methods.adaptive.format.pools import GAIN_STEP, local_maps, luma_maps, pool
from torchfractal.methods.adaptive.format.restoration import leaf_classes, restore
from torchfractal.methods.adaptive.format.steps import step_size
from torchfractal.methods.adaptive.format.tools import GAIN_UNIT, Tools, Weights
from torchfractal.methods.adaptive.format.tree import Head, Tier, Tree, compilable_tiers, frequencies
from torchfractal.methods.adaptive.format.weighting import coarse_steps, slopes, step_factors, weighting_of
from torchfractal.ops.blocks import fill_blocks, marked
from torchfractal.ops.collage import MAX_GAIN, BlockMaps, MapTable
from torchfractal.ops.dct import add_inverse_dct, basis
from torchfractal.ops.dispatch import array_of, compiled
from torchfractal.ops.pyramid import SLOPE_LIMIT, expand, haar_cells

_CPU = torch.device("cpu")
_BRIGHTNESS = np.array([0.28125, 0.625, 0.09375], np.float32)  # the shares of red, green and blue


def split_means(predicted: Tensor, details: Tensor, size: int, tools: Tools) -> Tensor:
    """The means of the quarters of blocks of this ``size``, from their prediction and coded details."""
    step = coarse_steps(tools, len(predicted), size, predicted.device)
    return predicted + haar_cells(details.float() * (2 / size * step))


def fixed_term(roots: Tensor, tiers: Sequence[Tier], tools: Tools) -> Tensor:
    """The planes ``[P, H, W]`` without their fractal terms: means, smoothly enlarged, and residuals."""
    if compilable_tiers(tiers):
        source = tiers.listed(tools.channels, roots)
        return compiled(kernels.fixed_term, source, kernel_tables(tools), Part.whole(source))
    means = [roots.float() / tiers[0].size]
    for tier in tiers[:-1]:
        means.append(split_means(expand(means[-1]), tier.details, tier.size, tools))
    planes = means[-1]
    for _ in range(tiers[-1].size.bit_length() - 1):
        planes = expand(planes)
    for tier, tier_means in zip(tiers, means, strict=True):
        # A leaf with a fractal term starts from its bare mean, since the domain brings its own slope.
        if tier.size in MAP_SIZES and len(mapped := marked(tier.gain)):
            fill_blocks(planes, mapped, tier_means)
        if len(tier.coefficients):
            blocks = marked(tier.last)
            secondary = tier.secondary[blocks.unbind(1)] if tools.secondary else None
            spectra = residuals.dequantize(
                tier.coefficients, tier.size, secondary, weighting_of(tools, tier.step_scale, blocks)
            )
            add_inverse_dct(planes, blocks, spectra, tier.size)
    return planes


def fractal_terms(tiers: Sequence[Tier], tools: Tools) -> Sequence[BlockMaps]:
    """The maps of every tier that has any: those from the pool, then those from luma."""
    if compilable_tiers(tiers):
        return MapTable(kernels.maps(tiers.listed(tools.channels), kernel_tables(tools)))
    maps = []
    for size, _, _, gain, domain, *_ in (tier for tier in tiers if tier.size in MAP_SIZES):
        norm = gain.float() * (GAIN_STEP * coarse_steps(tools, len(gain), size, gain.device))
        from_luma = domain == LUMA
        if len(blocks := marked((gain != 0) & ~from_luma)):
            maps.append(local_maps(size, blocks, domain[blocks.unbind(1)], norm[blocks.unbind(1)]))
        if tools.across_planes and len(blocks := marked(from_luma)):
            maps.append(luma_maps(size, blocks, norm[blocks.unbind(1)], tools.channels, gain.shape[1] * size))
    return tuple(maps)


def system(base: Tensor, maps: Sequence[BlockMaps], **finish: Any) -> MapSystem:
    """How the fixed term and the fractal terms are iterated."""
    return MapSystem(
        base, maps, PASSES if maps else 1, unit=None, start=base, soft=True, clamped=False, **finish
    )


def system_of(tree: Tree, roots: Tensor, tiers: Sequence[Tier], overlay: Overlay | None = None) -> MapSystem:
    """A tree's system, with its filter and its colours, from its ``roots`` and ``tiers`` on some device."""
    tools, strength = tree.tools, [head.strength for head in tree.heads]

    def filtered(planes: Tensor, crop: Rectangle | None) -> Tensor:
        return restore(planes, leaf_classes(tiers), tools, strength, crop)

    return system(
        fixed_term(roots, tiers, tools),
        fractal_terms(tiers, tools),
        restore=filtered if any(map(any, strength)) else None,
        colour=colour_of(tree.heads, tools, roots.device),
        overlay=overlay,
    )


def colour_of(heads: Sequence[Head], tools: Tools, device: torch.device) -> Colour:
    """How the planes of images with these heads relate to their channels."""
    images = [colour_arrays(head, tools) for head in heads]
    return Colour(
        *[torch.from_numpy(np.concatenate(field)).to(device) for field in zip(*images, strict=True)]
    )


def colour_arrays(head: Head, tools: Tools) -> tuple[Array, Array, Array]:
    """The fields of a ``Colour`` for one image, as a kernel takes them."""
    numbers = np.array([step_size(head.step), *head.centre], np.float32)
    return _basis(head.angles, tools.weights), numbers[:1], numbers[None, 1:]


@functools.lru_cache(1024)
def _basis(angles: tuple[int, ...], weights: Weights | None) -> Array:
    columns = np.array(turned_basis(angles), np.float32)
    if weights:
        # Chroma is made to leave brightness alone, so that all of that is coded at luma's finer step.
        columns[:, 1:] -= _BRIGHTNESS @ columns[:, 1:]
        columns[:, 1:] *= weights.chroma_gain / GAIN_UNIT
    return columns[None]


@functools.lru_cache(1024)
def kernel_tables(tools: Tools) -> kernels.Tables:
    """What the kernels need to draw a tree with these tools."""
    factors = array_of(step_factors(_CPU))
    steps = array_of(slopes(tools, tools.channels, _CPU)), factors if tools.weights else np.ones_like(factors)
    return kernels.Tables(SLOPE_LIMIT, GAIN_STEP, MAX_GAIN, *steps, *_by_octave(), residuals.tables())


@functools.cache
def _by_octave() -> tuple[Array, Array]:
    """The bases of the DCT, and the places of the domains."""
    octaves = LARGEST.bit_length()
    bases, shifts = zeros(octaves, MAX_FREQUENCIES, LARGEST), np.zeros((octaves, POOL + 1, 2), np.int64)
    for octave in range(2, octaves):
        cosines = basis(1 << octave, frequencies(1 << octave))
        bases[octave, : len(cosines), : cosines.shape[1]] = cosines
        shifts[octave] = array_of(pool(1 << octave, _CPU))
    return bases, shifts
