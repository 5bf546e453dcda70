"""Fractal terms: a shortlist of domains for each block, and the one of least RD cost."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.encoder import domains
from torchfractal.methods.adaptive.encoder.domains import Domains, Ranges
from torchfractal.methods.adaptive.encoder.partition import LeafModes, Partitioner, Plan
from torchfractal.methods.adaptive.encoder.source import Source
from torchfractal.methods.adaptive.format.limits import LUMA, POOL
from torchfractal.methods.adaptive.format.pools import GAIN_STEP, pool
from torchfractal.methods.adaptive.format.tools import Tools
from torchfractal.ops.blocks import marked
from torchfractal.ops.constants import constant
from torchfractal.ops.dispatch import chunk

# All tuned on the training images.
_WORTH_SEARCHING = 1.8  # a leaf that costs less than this is hardly ever improved by a domain of its pool,
_WORTH_LUMA = 0.8  # or by luma
_DRIFT_BITS = 0.5  # the search sees a better picture than the decoder will, so its costs are a little low
# A map takes time to decode for every pixel it covers, so a large one has to save a little more.
_BITS_PER_PIXEL = 1 / 160
_SOURCE_BITS = 1.3  # to say that a chroma leaf takes luma, or that it does not

_CHUNK = 1 << 21  # pixels costed at a time


class Shortlist(NamedTuple):
    """``Q`` candidates for blocks of one size. Those of a block have different ``places``, from 0."""

    blocks: Tensor  # [Q, 3] plane, row, column
    domains: Tensor  # [Q]
    places: Tensor  # [Q] the more promising come first
    length: int  # of the longest list

    @classmethod
    def of(cls, plan: Plan) -> "Shortlist":
        """Just the domains that a plan uses."""
        blocks = marked(plan.gain)
        chosen = plan.domain[blocks.unbind(1)].long()
        return cls(blocks, chosen, torch.zeros_like(chosen), 1)


def search(partitioner: Partitioner, found: Domains, size: int, candidates: int, keep: int) -> Shortlist:
    """For each block the ``keep`` likeliest of the first ``candidates`` of its pool; for chroma, luma."""
    source, cost = partitioner.source, partitioner.unmapped[size].cost
    ranges = _ranges(source, size, marked(cost > _WORTH_SEARCHING))
    rates = source.rates.lagrangian * source.rates.bits("domain", size).view(2, POOL)[:, :candidates]
    ranked = domains.rank(ranges, found, rates, source.tools.residual, keep)
    number, places = ranges.hold(pool(size, cost.device)[ranked]).nonzero(as_tuple=True)
    parts: list[tuple[Tensor, ...]] = [(ranges.blocks[number], ranked[number, places], places)]
    if source.tools.across_planes:
        blocks = marked((cost > _WORTH_LUMA) & _is_chroma(source).bool()[:, None, None])
        parts.append((blocks, *(torch.full_like(blocks[:, 0], value) for value in (LUMA, keep))))
    blocks, chosen, places = map(torch.cat, zip(*parts, strict=True))
    return Shortlist(blocks, chosen, places, keep + 1)


def with_maps(partitioner: Partitioner, found: Domains, size: int, shortlist: Shortlist) -> LeafModes:
    """The modes of one size, where blocks may also use a domain from the shortlist."""
    source, unmapped = partitioner.source, partitioner.unmapped[size]
    without_map = source.rates.bits("gain", size)[_is_chroma(source), 0]
    cost = unmapped.cost + source.rates.lagrangian * without_map[:, None, None] * source.shown[size]
    if not len(shortlist.blocks):
        return unmapped._replace(cost=cost)
    length = chunk(_CHUNK, cost.device) // size**2
    pieces = zip(shortlist.blocks.split(length), shortlist.domains.split(length), strict=True)
    costed = [_costs(partitioner, found, size, *piece) for piece in pieces]
    costs, gains = map(torch.cat, zip(*costed, strict=True))
    # Of a block's candidates the cheapest wins, and of equals the first.
    plane, row, column = shortlist.blocks.unbind(1)
    node = (plane * cost.shape[1] + row) * cost.shape[2] + column
    least = cost.flatten().scatter_reduce(0, node, costs, "amin")
    cheapest = (costs == least[node]) & (costs < cost.flatten()[node])
    places = torch.where(cheapest, shortlist.places.float(), torch.inf)
    first = torch.full_like(least, shortlist.length).scatter_reduce_(0, node, places, "amin")
    (winners,) = (places == first[node]).nonzero(as_tuple=True)
    gain, domain = torch.zeros_like(unmapped.gain), torch.zeros_like(unmapped.domain)
    gain.view(-1)[node[winners]] = gains[winners].int()
    domain.view(-1)[node[winners]] = shortlist.domains[winners].to(torch.uint8)
    return LeafModes(least.view_as(cost), gain, domain)


def _costs(
    partitioner: Partitioner, found: Domains, size: int, blocks: Tensor, domain: Tensor
) -> tuple[Tensor, Tensor]:
    """The RD cost and the gain ``[Q]`` of each block with its domain."""
    source, rates = partitioner.source, partitioner.rates
    weighting, chroma = source.weighting(size, blocks), _is_chroma(source)[blocks[:, 0]]
    step = (
        torch.full_like(domain, GAIN_STEP, dtype=torch.float32)
        if weighting is None
        else GAIN_STEP * (1 + weighting.slope / size)
    )
    correlation, gain, left = domains.fit(_ranges(source, size, blocks), found, domain, step)
    gain, gain_bits = gain.long(), rates.bits("gain", size)
    surcharge = _DRIFT_BITS + size**2 * _BITS_PER_PIXEL + rates.decoding_time.map
    pooled = rates.bits("domain", size)[domain % POOL + POOL * (gain < 0)] + surcharge
    bits = gain_bits[chroma, gain.abs().clamp_(max=gain_bits.shape[1] - 1)] + pooled * (domain != LUMA)
    rate = rates.lagrangian * bits.add_(chroma, alpha=_SOURCE_BITS * source.tools.across_planes)
    # Only a term that removes more energy than its bits are worth is a candidate. Zeros take no time to cost.
    removed = (correlation if weighting is None else correlation / weighting.step).square()
    useful = (gain != 0) & (removed > rate)
    cost = partitioner.leaf_costs(left.mul_(useful[:, None, None]), None, size, weighting).flatten()
    return torch.where(useful, cost + rate, torch.inf), gain


@constant
def _chroma(tools: Tools, planes: int) -> Array:
    """``[P]``: 1 for a plane of chroma, else 0."""
    return np.array([tools.is_chroma(plane) for plane in range(planes)], np.int64)


def _is_chroma(source: Source) -> Tensor:
    return _chroma(source.tools, len(source.planes), source.planes.device)


def _ranges(source: Source, size: int, blocks: Tensor) -> Ranges:
    return Ranges(source.planes, source.extent, size, source.means[size], blocks)
