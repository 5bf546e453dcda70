"""A tree whose symbols carry gradients to the image, and a smooth count of their bits."""

import torch
from torch import Tensor

from torchfractal.maps.relaxation import with_gradient
from torchfractal.methods.adaptive.encoder import residual
from torchfractal.methods.adaptive.encoder.partition import detail_bits, unrounded_details
from torchfractal.methods.adaptive.encoder.source import mean_pyramid
from torchfractal.methods.adaptive.format import residuals, synthesis
from torchfractal.methods.adaptive.format.pools import GAIN_STEP
from torchfractal.methods.adaptive.format.tools import Tools
from torchfractal.methods.adaptive.format.tree import Tier, Tree, frequencies
from torchfractal.methods.adaptive.format.weighting import coarse_steps, weighting_of
from torchfractal.ops.blocks import take_blocks
from torchfractal.ops.collage import CollageOperator, take_pixels
from torchfractal.ops.dct import dct
from torchfractal.ops.pyramid import expand


def relax_tree(tree: Tree, planes: Tensor, decoded: Tensor) -> tuple[Tensor, list[Tier], Tensor]:
    """The roots and tiers as floats, each with the gradient of the value that it was rounded from.

    ``planes`` is the source and ``decoded`` what the tree makes of it, both ``[P, H, W]``. What the tree does
    not code gets no gradient, just as it has no effect. Last come the estimated bits of each plane, ``[P]``.
    """
    top, tools = tree.tiers[0].size, tree.tools
    means, bits = mean_pyramid(planes, top), planes.new_zeros(len(planes))
    roots, tiers = with_gradient(tree.roots.to(planes), means[top] * top), []
    for tier in tree.tiers.to(planes.device):
        if (size := tier.size) != tree.tiers[-1].size:
            step = coarse_steps(tools, len(planes), size, planes.device)
            unrounded = unrounded_details(means[size // 2], expand(means[size]), size, step) * tier.split
            tier = tier._replace(details=with_gradient(tier.details, unrounded))
            bits = bits + detail_bits(unrounded).sum((0, 2, 3))
        tiers.append(_relax_gains(tier, planes, decoded, tools))

    bare = [tier._replace(coefficients=tier.coefficients[:0]) for tier in tiers]
    maps = CollageOperator(
        synthesis.fixed_term(roots, bare, tools), synthesis.fractal_terms(tiers, tools), soft=True
    )
    lacking = planes - maps(with_gradient(decoded, planes))
    for number, tier in enumerate(tiers):
        if len(blocks := tier.last.nonzero()):
            unrounded = _unrounded_coefficients(tier, blocks, lacking, tools)
            tiers[number] = tier._replace(coefficients=with_gradient(tier.coefficients, unrounded))
            leaf_bits = residual.coefficient_bits(unrounded.abs().permute(1, 2, 0)).sum((0, 1))
            bits = bits.index_add(0, blocks[:, 0], leaf_bits)
    return roots, tiers, bits


def _unrounded_coefficients(tier: Tier, blocks: Tensor, lacking: Tensor, tools: Tools) -> Tensor:
    size, where = tier.size, blocks.unbind(1)
    unrounded = dct(take_blocks(lacking, size, blocks), frequencies(size))
    if weighting := weighting_of(tools, tier.step_scale, blocks):
        unrounded = unrounded / weighting.steps(size)
    if tools.secondary:
        unrounded = residuals.transformed(unrounded, size, tier.secondary[where])
    coded = residual.last_masks(frequencies(size), blocks.device)[tier.last[where].long()]
    return unrounded * coded.view_as(unrounded)


def _relax_gains(tier: Tier, planes: Tensor, decoded: Tensor, tools: Tools) -> Tier:
    if not (maps := synthesis.fractal_terms([tier], tools)):
        return tier
    norms = planes.new_zeros(tier.gain.shape)
    contrasts = CollageOperator(decoded, maps, soft=True).contrasts(decoded)
    for group, (domains, _) in zip(maps, contrasts, strict=True):
        ranges = take_pixels(planes, group.range_pixels(*planes.shape[1:]))
        directions = torch.nn.functional.normalize(domains, dim=1)
        where = group.plane, *(group.ranges // tier.size).unbind(1)
        norms = norms.index_put(where, (ranges * directions).sum(1))
    step = GAIN_STEP * coarse_steps(tools, len(planes), tier.size, planes.device)
    return tier._replace(gain=with_gradient(tier.gain, norms / step))
