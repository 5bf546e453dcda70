"""From a plan to symbols, each quantized against what the decoder will really have."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal.methods.adaptive.encoder import residual
from torchfractal.methods.adaptive.encoder.partition import Plan, rounded_details, unrounded_details
from torchfractal.methods.adaptive.encoder.source import Source
from torchfractal.methods.adaptive.format import synthesis
from torchfractal.methods.adaptive.format.residuals import dequantize
from torchfractal.methods.adaptive.format.tree import Tier, Tiers, frequencies
from torchfractal.methods.adaptive.format.weighting import weighting_of
from torchfractal.ops.blocks import marked
from torchfractal.ops.collage import CollageOperator
from torchfractal.ops.dct import add_inverse_dct
from torchfractal.ops.pyramid import expand


class Coded(NamedTuple):
    """The symbols of some planes."""

    roots: Tensor
    tiers: Tiers
    planes: Tensor  # what they decode to, before the filter


class Quantization(NamedTuple):
    """How thoroughly residuals are quantized."""

    loops: int  # of the closed loop
    rdoq: bool = False  # rate-distortion optimised quantization, which drafts go without
    bases: int = 0  # of the secondary transforms, how many are tried


def quantize(source: Source, plans: Sequence[Plan], reference: Tensor, settings: Quantization) -> Coded:
    """The symbols of the tree that ``plans`` describe. ``reference`` is a guess at what they decode to."""
    tools = source.tools
    roots, tiers = _quantize_means(source, plans)
    base, maps = synthesis.fixed_term(roots, tiers, tools), synthesis.fractal_terms(tiers, tools)
    if tools.residual:
        # Without a fractal term, a leaf's prediction is its mean, which is final by now.
        unmapped = _residuals_of(source, plans, settings, fractal=False)
        for residuals in unmapped:
            residuals.quantize_and_add(base)
            residuals.release()

        # A fractal term depends on the decoded planes, and those on the residuals that correct it.
        # So the two are worked out in turn.
        mapped = _residuals_of(source, plans, settings, fractal=True)
        _close_loop(CollageOperator(base, maps, soft=True), mapped, reference, settings.loops if maps else 0)
        for residuals in mapped:
            residuals.add_to(base)
            residuals.release()
        tiers = Tiers.of([_with_residuals(tier, unmapped + mapped) for tier in tiers])
    return Coded(roots, tiers, synthesis.system(base, maps).attractor() if maps else base)


def _close_loop(collage: CollageOperator, mapped: Sequence["_Residuals"], planes: Tensor, loops: int) -> None:
    """Each loop applies the maps to the last one's picture, and quantizes what their leaves then lack."""
    for loop in range(loops):
        planes = collage.again(planes) if loop else collage(planes)
        for residuals in mapped:
            residuals.quantize_and_add(planes)


def _quantize_means(source: Source, plans: Sequence[Plan]) -> tuple[Tensor, Tiers]:
    """The roots, and tiers that still lack their residuals."""
    top = plans[0].size
    roots = (source.means[top] * top).round()
    if source.counted is not None:
        roots = _predicted_where_hidden(roots, source.shown[top])
    means, tiers = roots / top, []
    for size, _, split, gain, domain in plans:
        details = gain.new_zeros(3, *split.shape)
        if size != plans[-1].size:
            predicted = expand(means)
            unrounded = unrounded_details(source.means[size // 2], predicted, size, source.coarse_step(size))
            details = (rounded_details(unrounded) * split).int()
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

    symbols: residual.Quantized
    _spectra: Tensor  # what the symbols stand for; empty while there are none

    def __init__(self, source: Source, size: int, blocks: Tensor, settings: Quantization) -> None:
        self.source, self.size, self.blocks, self.rdoq = source, size, blocks, settings.rdoq
        self.costs = source.rates.residual_costs(size, settings.bases)
        self.step_scales = source.step_scales(size)
        self.weighting = (
            None if self.step_scales is None else weighting_of(source.tools, self.step_scales, blocks)
        )
        self.release()

    def quantize_and_add(self, planes: Tensor) -> None:
        """Quantize what these leaves of ``planes`` still lack, and add it to them."""
        self.symbols = residual.quantize(
            self.source.planes, planes, self.blocks, self._spectra, self.costs, self.weighting, self.rdoq
        )
        secondary = self.symbols.secondary if len(self.costs.secondaries) else None
        self._spectra = dequantize(self.symbols.coefficients, self.size, secondary, self.weighting)
        self.add_to(planes)

    def add_to(self, planes: Tensor) -> None:
        """Add the residuals as they stand to ``planes``."""
        add_inverse_dct(planes, self.blocks, self._spectra, self.size)

    def release(self) -> None:
        """Free the spectra, and keep only the symbols."""
        self._spectra = self.source.planes.new_empty(0, frequencies(self.size), frequencies(self.size))


def _residuals_of(
    source: Source, plans: Sequence[Plan], settings: Quantization, *, fractal: bool
) -> list[_Residuals]:
    """By size: for the leaves that have a fractal term, or those that have none."""
    return [
        _Residuals(source, size, blocks, settings)
        for size, leaf, _, gain, _ in plans
        if len(blocks := marked(gain if fractal else leaf & (gain == 0)))
    ]


def _with_residuals(tier: Tier, groups: Sequence[_Residuals]) -> Tier:
    if not (groups := [group for group in groups if group.size == tier.size]):
        return tier
    where = torch.cat([group.blocks for group in groups]).unbind(1)
    last, secondary, coefficients = map(torch.cat, zip(*(group.symbols for group in groups), strict=True))
    tier.last[where], tier.secondary[where] = last, secondary
    if groups[0].step_scales is not None:
        tier.step_scale.copy_(groups[0].step_scales * (tier.last > 0))
    # A tier holds its coefficients in the raster order of its grid.
    number = torch.empty_like(tier.gain)
    number[where] = torch.arange(len(last), dtype=number.dtype, device=number.device)
    return tier._replace(coefficients=coefficients.index_select(0, number[marked(tier.last).unbind(1)]))
