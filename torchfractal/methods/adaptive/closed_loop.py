"""From a plan to symbols, each quantized against what the decoder will really have."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal.methods.adaptive import residual, synthesis
from torchfractal.methods.adaptive.partition import Partitioner, Plan, exact_details, rounded_details
from torchfractal.methods.adaptive.tree import PASSES, Level, frequencies
from torchfractal.ops.blocks import add_blocks, take_blocks
from torchfractal.ops.collage import CollageOperator
from torchfractal.ops.dct import inverse_dct
from torchfractal.ops.pyramid import expand

# When a residual is quantized again, it is drawn this far towards its last value, or the loop would never settle.
_STICKINESS = 0.3


class Coded(NamedTuple):
    roots: Tensor
    levels: tuple[Level, ...]
    planes: Tensor  # very nearly what they decode to


def realise(source: Partitioner, plans: Sequence[Plan], reference: Tensor, refine: bool, loops: int) -> Coded:
    """Carry out ``plans``.

    A fractal term depends on the decoded planes, and those on the residuals that correct it. So, starting from
    ``reference``, the two are worked out in turn for a few ``loops``.
    """
    roots, levels = _code_means(source, plans)
    base, maps = synthesis.fixed_term(roots, levels), synthesis.fractal_terms(levels)
    terms = CollageOperator(torch.zeros_like(base), maps, soft=True)
    if not source.mode.residual:
        planes = base
        for _ in range(PASSES):
            planes = terms(planes).add_(base)
        return Coded(roots, tuple(levels), planes)

    wanted = source.planes - base
    plain, mapped = (
        [_Residuals(source, plan, fractal, refine) for plan in plans] for fractal in (False, True)
    )
    for leaves in plain:
        leaves.code(wanted, base)
    planes = reference if maps else base
    for _ in range(loops if maps else 0):
        predicted = terms(planes)
        left, planes = wanted - predicted, predicted.add_(base)
        for leaves in mapped:
            leaves.code(left, planes)
    return Coded(roots, tuple(map(_with_residuals, levels, plain, mapped)), planes)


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
    """The residuals of those leaves of one size that have a fractal term, or of those that have none."""

    def __init__(self, source: Partitioner, plan: Plan, fractal: bool, refine: bool) -> None:
        self.size, self.refine = plan.size, refine
        self.bits = source.mode.bits("reach", plan.size, plan.gain.device)
        self.blocks = (plan.leaf & ((plan.gain != 0) == fractal)).nonzero()
        self.coded: residual.Residuals | None = None
        self._drawn: Tensor | None = None

    def code(self, wanted: Tensor, planes: Tensor) -> None:
        """Quantize these leaves of ``wanted``, and add the result to ``planes``."""
        if len(self.blocks):
            blocks = take_blocks(wanted, self.size, self.blocks)
            if self._drawn is not None:
                blocks = blocks.lerp(self._drawn, _STICKINESS)
            self.coded = residual.quantize(blocks, self.bits, self.refine)
            self._drawn = inverse_dct(self.coded.coefficients, self.size)
            add_blocks(planes, self.blocks, self._drawn)


def _with_residuals(level: Level, *groups: _Residuals) -> Level:
    coded = [(group.blocks.unbind(1), group.coded) for group in groups if group.coded is not None]
    for where, (reach, _) in coded:
        level.reach[where] = reach.to(torch.uint8)
    place = (level.reach > 0).flatten().cumsum(0).view_as(level.reach) - 1
    coefficients = level.coefficients.new_empty(int(place[-1, -1, -1]) + 1, *level.coefficients.shape[1:])
    for where, (reach, values) in coded:
        coefficients[place[where][reach > 0]] = values[reach > 0].int()
    return level._replace(coefficients=coefficients)
