"""A tree whose symbols carry gradients to the image, and a smooth count of their bits."""

import torch
from torch import Tensor

from torchfractal.maps.relaxation import with_gradient
from torchfractal.methods.adaptive.encoder import residual
from torchfractal.methods.adaptive.encoder.partition import detail_bits, exact_details, mean_pyramid
from torchfractal.methods.adaptive.format import synthesis
from torchfractal.methods.adaptive.format.pools import GAIN_STEP
from torchfractal.methods.adaptive.format.tree import Level, Tree, frequencies
from torchfractal.ops.blocks import take_blocks
from torchfractal.ops.collage import CollageOperator
from torchfractal.ops.dct import dct
from torchfractal.ops.pyramid import expand


def relax_tree(tree: Tree, planes: Tensor, decoded: Tensor) -> tuple[Tensor, list[Level], Tensor]:
    """The roots and levels as floats, each with the gradient of the value that it was rounded from.

    ``planes`` is the source and ``decoded`` what the tree makes of it, both ``[P, H, W]``. What the tree does
    not code gets no gradient, just as it has no effect. Also returns the rough bits of each plane, ``[P]``.
    """
    top = tree.levels[0].size
    means, bits = mean_pyramid(planes, top), planes.new_zeros(len(planes))
    roots, levels = with_gradient(tree.roots.to(planes), means[top] * top), []
    for level in tree.levels.to(planes.device):
        if level.size != tree.levels[-1].size:
            exact = exact_details(means[level.size // 2], expand(means[level.size]), level.size) * level.split
            level = level._replace(details=with_gradient(level.details, exact))
            bits = bits + detail_bits(exact).sum((0, 2, 3))
        levels.append(_relax_gains(level, planes, decoded))

    bare = [level._replace(coefficients=level.coefficients[:0]) for level in levels]
    step = CollageOperator(synthesis.fixed_term(roots, bare), synthesis.fractal_terms(levels), soft=True)
    lacking = planes - step(with_gradient(decoded, planes))
    for number, level in enumerate(levels):
        if len(blocks := level.last.nonzero()):
            exact = dct(take_blocks(lacking, level.size, blocks), frequencies(level.size))
            exact = exact * residual.last_masks(exact.shape[-1], exact.device)[
                level.last[blocks.unbind(1)].long()
            ].view_as(exact)
            levels[number] = level._replace(coefficients=with_gradient(level.coefficients, exact))
            bits = bits.index_add(
                0, blocks[:, 0], residual.coefficient_bits(exact.abs().permute(1, 2, 0)).sum((0, 1))
            )
    return roots, levels, bits


def _relax_gains(level: Level, planes: Tensor, decoded: Tensor) -> Level:
    if not len(blocks := level.gain.nonzero()):
        return level
    ((domains, _),) = CollageOperator(decoded, synthesis.fractal_terms([level]), soft=True).contrasts(decoded)
    directions = torch.nn.functional.normalize(domains, dim=1)
    exact = (take_blocks(planes, level.size, blocks).flatten(1) * directions).sum(1) / GAIN_STEP
    grid = planes.new_zeros(level.gain.shape).index_put(blocks.unbind(1), exact)
    return level._replace(gain=with_gradient(level.gain, grid))
