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
from torchfractal.methods.adaptive.format.tree import Level, Levels, frequencies
from torchfractal.ops.blocks import marked
from torchfractal.ops.collage import CollageOperator
from torchfractal.ops.dct import add_inverse_dct
from torchfractal.ops.pyramid import expand

# In squared steps a pixel: a sound leaf's error is below the first, and a plane's ordinary error about ten
# times the second, which is how much drifting leaves may add to it.
_DRIFTED, _TOLERATED = 0.5, 0.008


class Coded(NamedTuple):
    roots: Tensor
    levels: Levels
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
            leaves.code(base)
        planes, step = base, CollageOperator(base, maps, soft=True)
        for loop in range(loops if maps else 0):
            planes = step.again(planes) if loop else step(reference)
            for leaves in mapped:
                leaves.code(planes)
        for leaves in mapped:
            leaves.draw(base)
        levels = Levels.of([_with_residuals(level, plain + mapped) for level in levels])
    return Coded(roots, levels, synthesis.system(base, maps).attractor() if maps else base)


def drifted(source: Partitioner, plans: Sequence[Plan], planes: Tensor, all_maps: bool) -> dict[int, Tensor]:
    """By size, the ``[P, h, w]`` leaves to plan again; nothing if all of the decoded ``planes`` are sound.

    Now and then, mostly at fine steps, leaves decode to something far from what they were chosen for. A plane
    that suffers from it gives up those leaves, and with ``all_maps`` every leaf that has a fractal term.
    """
    height, width = source.visible
    over = (source.planes - planes).square_().sub_(_DRIFTED)
    over[:, height:].zero_()
    over[:, :, width:].zero_()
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


def _code_means(source: Partitioner, plans: Sequence[Plan]) -> tuple[Tensor, Levels]:
    """The roots, and levels that still lack their residuals."""
    roots = (source.means[plans[0].size] * plans[0].size).round()
    means, levels = roots / plans[0].size, []
    for size, _, split, gain, domain in plans:
        details = gain.new_zeros(3, *split.shape)
        if size != plans[-1].size:
            predicted = expand(means)
            details = (rounded_details(exact_details(source.means[size // 2], predicted, size)) * split).int()
            means = synthesis.split_means(predicted, details, size)
        nothing = gain.new_zeros(0, frequencies(size), frequencies(size))
        levels.append(Level(size, split, details, gain, domain, torch.zeros_like(domain), nothing))
    return roots.long(), Levels.of(levels)


class _Residuals:
    """The residuals of some leaves ``[M, 3]`` of one size."""

    def __init__(self, source: Partitioner, size: int, blocks: Tensor, rdoq: bool) -> None:
        self.source, self.size, self.blocks, self.rdoq = source, size, blocks, rdoq
        self.coefficients = blocks.new_zeros(0, frequencies(size), frequencies(size), dtype=torch.int32)

    def code(self, planes: Tensor) -> None:
        """Quantize what these leaves of ``planes`` still lack, and add it to them."""
        bits = rates.token_bits(self.source.tools, rates.LAST, self.size, planes.device)
        self.last, self.coefficients = residual.quantize(
            self.source.planes, planes, self.size, self.blocks, self.coefficients, bits, self.rdoq
        )
        self.draw(planes)

    def draw(self, planes: Tensor) -> None:
        """Add the residuals as they stand to ``planes``."""
        add_inverse_dct(planes, self.blocks, self.coefficients, self.size)


def _groups(source: Partitioner, plans: Sequence[Plan], fractal: bool, rdoq: bool) -> list[_Residuals]:
    """By size, the leaves that have a fractal term, or those that have none."""
    return [
        _Residuals(source, size, blocks, rdoq)
        for size, leaf, _, gain, _ in plans
        if len(blocks := marked(gain if fractal else leaf & (gain == 0)))
    ]


def _with_residuals(level: Level, groups: Sequence[_Residuals]) -> Level:
    if not (groups := [group for group in groups if group.size == level.size]):
        return level
    where = torch.cat([group.blocks for group in groups]).unbind(1)
    level.last[where] = torch.cat([group.last for group in groups])
    number = torch.empty_like(level.gain)
    number[where] = torch.arange(len(where[0]), dtype=number.dtype, device=number.device)
    coefficients = torch.cat([group.coefficients for group in groups])
    return level._replace(coefficients=coefficients.index_select(0, number[marked(level.last).unbind(1)]))
