"""The restoration filter: a small convolutional network that removes block edges and ringing.

It runs at half resolution on planes in units of the step, so one set of weights serves every quality. It sees
luma's four phases, chroma's 2×2 means, and what kind of leaf each place lies in. The file says how much of
its correction to apply, which the encoder fits for each image, down to none for content unlike its training.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchfractal.images.view import Rectangle
from torchfractal.kernels.channels import has_chroma, plane_groups
from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.format.classes import (
    BAND_STRIDE,
    LAST_BAND,
    LASTS_PER_BAND,
    LEFT_BORDER,
    MAPPED,
    OCTAVE_STRIDE,
    TOP_BORDER,
)
from torchfractal.methods.adaptive.format.kernels import restoration as kernels
from torchfractal.methods.adaptive.format.kernels import synthesis
from torchfractal.methods.adaptive.format.networks import HALO, layers, network
from torchfractal.methods.adaptive.format.tables import shipped
from torchfractal.methods.adaptive.format.tools import Tools
from torchfractal.methods.adaptive.format.tree import Tier, compilable_tiers, quarters
from torchfractal.ops.blocks import contract
from torchfractal.ops.constants import constant
from torchfractal.ops.dispatch import chunk, compilable, compiled

FULL_STRENGTH, MAX_STRENGTH = 10, 15
REACH = 2 * HALO  # in pixels

_STRIP = 1 << 17  # half-resolution cells filtered at a time, which keeps the features in cache

_Filter = tuple[int, str, str]  # the arguments of ``shipped``


def leaf_classes(tiers: Sequence[Tier]) -> Tensor:
    """``[P, H / 2, W / 2]``: the class of each 2×2 cell."""
    if compilable_tiers(tiers):
        return compiled(synthesis.leaf_classes, tiers.listed())
    classes, present = torch.zeros_like(tiers[0].last), torch.ones_like(tiers[0].split)
    for tier in tiers:
        band = ((tier.last + LASTS_PER_BAND - 1) // LASTS_PER_BAND).clamp_(max=LAST_BAND)
        mapped = tier.split if tier.size == 2 else tier.gain != 0  # a cell of single pixels counts as mapped
        leaf = (tier.size.bit_length() - 1) * OCTAVE_STRIDE + band * BAND_STRIDE + mapped * MAPPED
        leaf += TOP_BORDER + LEFT_BORDER
        classes = torch.where(present, leaf.to(torch.uint8), classes)
        if tier.size == 2:
            return classes
        classes, present = quarters(classes), quarters(tier.split)
        classes[:, 1::2] &= 0xFF - TOP_BORDER
        classes[:, :, 1::2] &= 0xFF - LEFT_BORDER
    return classes


def to_cells(planes: Tensor) -> Tensor:
    """Luma, or luma and chroma, ``[N, 1 or 3, H, W]`` as the network's ``[N, 6, H / 2, W / 2]``."""
    luma = F.pixel_unshuffle(planes[:, :1], 2)
    chroma = contract(planes[:, 1:]) if has_chroma(planes.shape[1]) else torch.zeros_like(luma[:, :2])
    return torch.cat([luma, chroma], 1)


def restore(
    planes: Tensor,
    classes: Tensor,
    tools: Tools,
    strength: Sequence[Sequence[int]],
    crop: Rectangle | None = None,
) -> Tensor:
    """``planes`` ``[P, H, W]`` plus ``strength`` ``[N, 2]`` of the correction; or only a ``crop`` of that."""
    if crop is None:
        return _restore(planes, classes, tools, strength)
    seen = crop.grown(REACH, planes.shape[1], planes.shape[2], grid=2)
    cells = seen.divided(2)
    return crop.within(seen).cut(_restore(seen.cut(planes), cells.cut(classes), tools, strength))


def restore_arrays(planes: Array, classes: Array, tools: Tools, strength: Sequence[Sequence[int]]) -> Array:
    """``restore`` by the kernel, for whole planes that may be views."""
    arrays = np.ascontiguousarray(planes), np.ascontiguousarray(classes), _shares(strength)
    return kernels.restore(*arrays, _compiled(_filter_of(tools)), torch.get_num_threads())


def _shares(strength: Sequence[Sequence[int]]) -> Array:
    return np.array(strength, np.float32) / FULL_STRENGTH


def _restore(planes: Tensor, classes: Tensor, tools: Tools, strength: Sequence[Sequence[int]]) -> Tensor:
    if compilable(planes, classes):
        return compiled(restore_arrays, planes, classes, tools, strength)
    shares = _shares(strength)
    images, classes = (some.unflatten(0, (len(shares), -1)) for some in (planes, classes))
    restored, (luma, chroma) = images.clone(), torch.from_numpy(shares).to(planes).T[:, :, None, None, None]
    for group, rows, correction in _corrections(images, classes, _filter_of(tools)):
        some = restored[:, group, rows]
        some[:, :1] += F.pixel_shuffle(correction[:, :4].contiguous().mul_(luma), 2)
        if has_chroma(some.shape[1]):
            wide = (correction[:, 4:] * chroma).repeat_interleave(2, 3)
            some[:, 1:].unflatten(2, (-1, 2)).add_(wide[:, :, :, None])
    return restored.flatten(0, 1)


def _corrections(images: Tensor, classes: Tensor, which: _Filter) -> Iterator[tuple[slice, slice, Tensor]]:
    """For each group of channels and strip of rows: both as slices, and the network's output there."""
    _, channels, height, width = classes.shape
    weights = {name: _weight(which, name, images.device) for name in shipped(*which)}
    strip = max(8 * HALO, chunk(_STRIP, images.device) // width)
    for group in plane_groups(channels):  # a plane that is alone is filtered as luma
        for top in range(0, height, strip):
            start, stop = max(0, top - HALO), top + strip + HALO
            cells = to_cells(images[:, group, 2 * start : 2 * stop])
            correction = network(cells, classes[:, group.start, start:stop], weights)
            without_halo = correction[:, :, top - start : top - start + strip]
            yield group, slice(2 * top, 2 * (top + strip)), without_halo


def _filter_of(tools: Tools) -> _Filter:
    """The pure coder's planes are unlike those that the networks of version 2 were trained on."""
    if tools.version == 1 or not tools.residual:
        return 1, "filter", ""
    if tools.large_filter:
        return 2, "filter", "large"
    return 2, "filter", "perceptual" if tools.weights else "hybrid"


@constant
def _weight(which: _Filter, name: str) -> Array:
    return shipped(*which)[name]


@functools.cache
def _compiled(which: _Filter) -> kernels.Network:
    return kernels.Network.of(layers(shipped(*which)))
