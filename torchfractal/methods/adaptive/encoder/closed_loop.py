"""From a plan to symbols, each quantized against what the decoder will really have."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal.methods.adaptive.encoder import residual
from torchfractal.methods.adaptive.encoder.partition import Partitioner, Plan, exact_details, rounded_details
from torchfractal.methods.adaptive.encoder.source import Source, mean_pyramid
from torchfractal.methods.adaptive.format import synthesis
from torchfractal.methods.adaptive.format.residuals import dequantize
from torchfractal.methods.adaptive.format.tree import Tier, Tiers, frequencies
from torchfractal.methods.adaptive.format.weighting import weighting_of
from torchfractal.ops.blocks import contract, marked
from torchfractal.ops.collage import CollageOperator
from torchfractal.ops.dct import add_inverse_dct
from torchfractal.ops.pyramid import expand

# In squared steps a pixel: a sound leaf's error is below the first, and a plane's ordinary error about ten
# times the second, which is how much drifting leaves may add to it.
_DRIFTED, _TOLERATED = 0.5, 0.008
_DRIFT_FREQUENCY = 0.5  # at which a leaf's error is weighted under perceptual weights


class Coded(NamedTuple):
    roots: Tensor
    tiers: Tiers
    planes: Tensor  # what they decode to, before the filter


class Care(NamedTuple):
    """How well residuals are coded."""

    loops: int
    rdoq: bool = False  # rate-distortion optimised quantization, which drafts go without
    bases: int = 0  # of the secondary transforms, how many are tried


def realise(planner: Partitioner, plans: Sequence[Plan], reference: Tensor, care: Care) -> Coded:
    """Carry out ``plans``.

    A fractal term depends on the decoded planes, and those on the residuals that correct it. So, starting
    from ``reference``, the two are worked out in turn for a few loops.
    """
    tools, (roots, tiers) = planner.source.tools, _code_means(planner, plans)
    base, maps = synthesis.fixed_term(roots, tiers, tools), synthesis.fractal_terms(tiers, tools)
    if tools.residual:
        plain, mapped = (_groups(planner, plans, fractal, care) for fractal in (False, True))
        for leaves in plain:
            leaves.code(base)
            leaves.forget()
        _close_loop(CollageOperator(base, maps, soft=True), mapped, reference, care.loops if maps else 0)
        for leaves in mapped:
            leaves.draw(base)
            leaves.forget()
        tiers = Tiers.of([_with_residuals(tier, plain + mapped) for tier in tiers])
    return Coded(roots, tiers, synthesis.system(base, maps).attractor() if maps else base)


def _close_loop(step: CollageOperator, mapped: Sequence["_Residuals"], planes: Tensor, loops: int) -> None:
    for loop in range(loops):
        planes = step.again(planes) if loop else step(planes)
        for leaves in mapped:
            leaves.code(planes)


def drifted(source: Source, plans: Sequence[Plan], planes: Tensor, all_maps: bool) -> dict[int, Tensor]:
    """By size, the ``[P, h, w]`` leaves to plan again; nothing if all of the decoded ``planes`` are sound.

    Now and then, mostly at fine steps, leaves decode to something far from what they were chosen for. A plane
    that suffers from it gives up those leaves, and with ``all_maps`` every leaf that has a fractal term.
    """
    height, width = source.extent
    errors = (source.planes - planes).square_()
    errors[:, height:].zero_()
    errors[:, :, width:].zero_()
    if source.counted is not None:
        errors.mul_(source.counted)
    means = mean_pyramid(contract(errors), plans[0].size // 2)
    excess = {}
    for size, leaf, *_ in (plan for plan in plans if plan.size > 1):
        error = means[size // 2]
        if weighting := source.weighting(size):
            error = error / weighting.step_at(_DRIFT_FREQUENCY).square().view_as(error)
        # A block at the image's edge is allowed the error of its pixels alone.
        rows, columns = (
            (side - torch.arange(0, count * size, size, device=planes.device)).clamp_(0, size)
            for side, count in zip(source.extent, error.shape[1:], strict=True)
        )
        excess[size] = (error * size**2 - _DRIFTED * rows[:, None] * columns).floor_().clamp_(min=0) * leaf
    total = torch.stack([grid.sum((1, 2)) for grid in excess.values()]).sum(0)
    suffering = (total > _TOLERATED * height * width)[:, None, None]
    if not suffering.any():
        return {}
    return {
        size: ((excess[size] > 0) | ((gain != 0) & all_maps)) & suffering
        for size, _, _, gain, _ in plans
        if size > 1
    }


def _code_means(planner: Partitioner, plans: Sequence[Plan]) -> tuple[Tensor, Tiers]:
    """The roots, and tiers that still lack their residuals."""
    source, top = planner.source, plans[0].size
    roots = (planner.means[top] * top).round()
    if source.counted is not None:
        roots = _predicted_where_hidden(roots, source.shown[top])
    means, tiers = roots / top, []
    for size, _, split, gain, domain in plans:
        details = gain.new_zeros(3, *split.shape)
        if size != plans[-1].size:
            predicted = expand(means)
            exact = exact_details(planner.means[size // 2], predicted, size, planner.coarse_step(size))
            details = (rounded_details(exact) * split).int()
            means = synthesis.split_means(predicted, details, size, source.tools)
        nothing, zero = gain.new_zeros(0, frequencies(size), frequencies(size)), torch.zeros_like(domain)
        tiers.append(Tier(size, split, details, gain, domain, zero, zero, zero, nothing))
    return roots.long(), Tiers.of(tiers)


def _predicted_where_hidden(roots: Tensor, shown: Tensor) -> Tensor:
    """A hidden root has no symbol, so it repeats the one to its left; in the first column, the one above."""

    def repeated(values: Tensor, known: Tensor) -> Tensor:
        places = torch.arange(values.shape[-1], device=values.device) * known
        return values.gather(-1, places.cummax(-1).values)

    shown, roots = shown.expand_as(roots), roots.clone()
    roots[:, 0, 0] *= shown[:, 0, 0]
    roots[:, :, 0] = repeated(roots[:, :, 0], shown[:, :, 0])
    return repeated(roots, shown)


class _Residuals:
    """The residuals of some leaves ``[M, 3]`` of one size."""

    _spectra: Tensor  # what the symbols stand for

    def __init__(self, planner: Partitioner, size: int, blocks: Tensor, care: Care) -> None:
        self.source, self.size, self.blocks, self.care = planner.source, size, blocks, care
        self.costs, self.scales = planner.residual_costs(size, care.bases), self.source.scales(size)
        self.weighting = None if self.scales is None else weighting_of(self.source.tools, self.scales, blocks)
        self.forget()

    def code(self, planes: Tensor) -> None:
        """Quantize what these leaves of ``planes`` still lack, and add it to them."""
        self.symbols = residual.quantize(
            self.source.planes, planes, self.blocks, self._spectra, self.costs, self.weighting, self.care.rdoq
        )
        secondary = self.symbols.secondary if self.care.bases else None
        self._spectra = dequantize(self.symbols.coefficients, self.size, secondary, self.weighting)
        self.draw(planes)

    def draw(self, planes: Tensor) -> None:
        """Add the residuals as they stand to ``planes``."""
        add_inverse_dct(planes, self.blocks, self._spectra, self.size)

    def forget(self) -> None:
        """Keep only the symbols."""
        self._spectra = self.source.planes.new_empty(0, frequencies(self.size), frequencies(self.size))


def _groups(planner: Partitioner, plans: Sequence[Plan], fractal: bool, care: Care) -> list[_Residuals]:
    """By size, the leaves that have a fractal term, or those that have none."""
    return [
        _Residuals(planner, size, blocks, care)
        for size, leaf, _, gain, _ in plans
        if len(blocks := marked(gain if fractal else leaf & (gain == 0)))
    ]


def _with_residuals(tier: Tier, groups: Sequence[_Residuals]) -> Tier:
    if not (groups := [group for group in groups if group.size == tier.size]):
        return tier
    where = torch.cat([group.blocks for group in groups]).unbind(1)
    last, secondary, coefficients = map(torch.cat, zip(*(group.symbols for group in groups), strict=True))
    tier.last[where], tier.secondary[where] = last, secondary
    if groups[0].scales is not None:
        tier.scale.copy_(groups[0].scales * (tier.last > 0))
    number = torch.empty_like(tier.gain)
    number[where] = torch.arange(len(last), dtype=number.dtype, device=number.device)
    return tier._replace(coefficients=coefficients.index_select(0, number[marked(tier.last).unbind(1)]))
