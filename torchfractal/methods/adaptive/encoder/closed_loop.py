"""From a plan to symbols, each quantized against what the decoder will really have."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal.methods.adaptive.encoder import rates, residual
from torchfractal.methods.adaptive.encoder.partition import (
    Partitioner,
    Plan,
    exact_details,
    mean_pyramid,
    rounded_details,
)
from torchfractal.methods.adaptive.format import synthesis
from torchfractal.methods.adaptive.format.tree import Level, frequencies
from torchfractal.ops.blocks import add_blocks, take_blocks
from torchfractal.ops.collage import CollageOperator
from torchfractal.ops.dct import inverse_dct
from torchfractal.ops.pyramid import expand

# When a residual is quantized again, it is drawn this far towards its last value, or the loop would never
# settle.
_STICKINESS = 0.3

# In squared steps a pixel: a sound leaf's error is below the first, and a plane's ordinary error about ten
# times the second, which is how much drifting leaves may add to it.
_DRIFTED, _TOLERATED = 0.5, 0.008


class Coded(NamedTuple):
    roots: Tensor
    levels: tuple[Level, ...]
    planes: Tensor  # what they decode to, before the filter


def realise(source: Partitioner, plans: Sequence[Plan], reference: Tensor, rdoq: bool, loops: int) -> Coded:
    """Carry out ``plans``.

    A fractal term depends on the decoded planes, and those on the residuals that correct it. So, starting
    from ``reference``, the two are worked out in turn for a few ``loops``.
    """
    roots, levels = _code_means(source, plans)
    base, maps = synthesis.fixed_term(roots, levels), synthesis.fractal_terms(levels)
    if source.tools.residual:
        plain, mapped = (_groups(source, plans, fractal, rdoq) for fractal in (False, True))
        for leaves in plain:
            leaves.code(base, final=True)
        planes, step = base, CollageOperator(base, maps, soft=True)
        for loop in range(loops if maps else 0):
            planes = step.again(planes) if loop else step(reference)
            for leaves in mapped:
                leaves.code(planes)
        for leaves in mapped:
            leaves.draw(base)
        levels = [_with_residuals(level, plain + mapped) for level in levels]
    return Coded(roots, tuple(levels), synthesis.system(base, maps).attractor() if maps else base)


def drifted(source: Partitioner, plans: Sequence[Plan], planes: Tensor, all_maps: bool) -> dict[int, Tensor]:
    """By size, the ``[P, h, w]`` leaves to plan again; nothing if all of the decoded ``planes`` are sound.

    Now and then, mostly at fine steps, leaves decode to something far from what they were chosen for. A plane
    that suffers from it gives up those leaves, and with ``all_maps`` every leaf that has a fractal term.
    """
    height, width = source.visible
    over = (source.planes - planes).square_().sub_(_DRIFTED)
    over[:, height:], over[:, :, width:] = 0, 0
    means = mean_pyramid(over, plans[0].size)
    excess = {
        size: (means[size] * size**2).floor_().clamp_(min=0) * leaf for size, leaf, *_ in plans if size > 1
    }
    total = torch.stack([grid.sum((1, 2)) for grid in excess.values()]).sum(0)
    suffering = (total > _TOLERATED * height * width)[:, None, None]
    if not suffering.any():
        return {}
    return {
        size: ((excess[size] > 0) | ((gain != 0) & all_maps)) & suffering
        for size, _, _, gain, _ in plans
        if size > 1
    }


def _code_means(source: Partitioner, plans: Sequence[Plan]) -> tuple[Tensor, list[Level]]:
    """The roots, and levels that still lack their residuals."""
    roots = (source.means[plans[0].size] * plans[0].size).round()
    means, levels = roots / plans[0].size, []
    for size, _, split, gain, domain in plans:
        details = gain.new_zeros(3, *split.shape)
        if size != plans[-1].size:
            predicted = expand(means)
            details = (rounded_details(exact_details(source.means[size // 2], predicted, size)) * split).int()
            means = synthesis.split_means(predicted, details.float(), size)
        nothing = gain.new_zeros(0, frequencies(size), frequencies(size))
        levels.append(Level(size, split, details, gain, domain, torch.zeros_like(domain), nothing))
    return roots.long(), levels


class _Residuals:
    """The residuals of some leaves ``[M, 3]`` of one size."""

    def __init__(self, source: Partitioner, size: int, blocks: Tensor, rdoq: bool) -> None:
        self.source, self.size, self.blocks, self.rdoq = source, size, blocks, rdoq
        self._drawn: Tensor | None = None

    def code(self, planes: Tensor, final: bool = False) -> None:
        """Quantize what these leaves of ``planes`` still lack, and add it to them."""
        wanted, present = (take_blocks(some, self.size, self.blocks) for some in (self.source.planes, planes))
        lacking = wanted.sub_(present)
        if self._drawn is not None:
            lacking.lerp_(self._drawn, _STICKINESS)
        bits = rates.token_bits(self.source.tools, rates.LAST, self.size, planes.device)
        self.last, coefficients = residual.quantize(lacking, bits, self.rdoq)
        self.coefficients = coefficients[self.last > 0].int()
        self._drawn = inverse_dct(coefficients, self.size)
        self.draw(planes)
        if final:
            self._drawn = None

    def draw(self, planes: Tensor) -> None:
        """Add the residuals as they stand to ``planes``."""
        if self._drawn is not None:
            add_blocks(planes, self.blocks, self._drawn)


def _groups(source: Partitioner, plans: Sequence[Plan], fractal: bool, rdoq: bool) -> list[_Residuals]:
    """The leaves that have a fractal term, or those that have none, in groups that fit the cache."""
    return [
        _Residuals(source, size, blocks, rdoq)
        for size, leaf, _, gain, _ in plans
        for blocks in (leaf & ((gain != 0) == fractal)).nonzero().split(residual.CHUNK // size**2)
        if len(blocks)
    ]


def _with_residuals(level: Level, groups: Sequence[_Residuals]) -> Level:
    groups = [group for group in groups if group.size == level.size]
    for group in groups:
        level.last[group.blocks.unbind(1)] = group.last.to(torch.uint8)
    place = (level.last > 0).flatten().cumsum(0).view_as(level.last) - 1
    coefficients = level.coefficients.new_empty(int(place[-1, -1, -1]) + 1, *level.coefficients.shape[1:])
    for group in groups:
        coefficients.index_copy_(0, place[group.blocks[group.last > 0].unbind(1)], group.coefficients)
    return level._replace(coefficients=coefficients)
