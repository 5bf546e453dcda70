"""Branch and bound, the second half of the search: real errors for the groups that could still win."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal._support.moved import pickled_by_old_path
from torchfractal.ops.fit import Moments, Rounding, quantized_fit
from torchfractal.ops.matching import bounds
from torchfractal.ops.precision import deciding_matmul

# A group must promise to win by this share of the range's energy, a few float32 roundings. Without the
# margin, images made of equal blocks would have every group rescored.
_TIE = 1e-6

# Groups are rescored in rounds, the most promising first, so that each round's matches prune the next.
# A round takes those whose bound is within this share of the way from the lowest bound to the best error.
_ROUNDS = (0.006, 0.025, 0.1, 0.3, 1.0)


@pickled_by_old_path
class Matches(NamedTuple):
    """The best map of each range. Every field is ``[..., R]``.

    Attributes:
        domain: Its index in the pool.
        isometry: What is applied to the domain, as for ``apply_isometry``.
        scale: Quantized, if there is a quantizer.
        offset: Likewise.
        error: The sum of squares over the block.
    """

    domain: Tensor
    isometry: Tensor
    scale: Tensor
    offset: Tensor
    error: Tensor

    def or_better(self, other: "Matches") -> "Matches":
        """Per range, ``other`` where its error is lower."""
        better = other.error < self.error
        return Matches(*(torch.where(better, new, old) for new, old in zip(other, self, strict=True)))


class BranchAndBound:
    """The best candidate so far for each of ``M`` ranges, whose ``pixels`` are ``[M, isometries, n]``."""

    def __init__(self, ranges: Moments, groups: bounds.Groups, quantizer: Rounding | None) -> None:
        self.ranges, self.groups, self.quantizer = ranges, groups, quantizer
        group_pixels = groups.members.pixels[0].numel()
        self.pairs_at_once = max(1, bounds.tile_size(ranges.mean.device) // (2 * group_pixels))

    def run(self, peaks: Tensor, lattice: tuple[Tensor, Tensor] | None) -> Matches:
        """Rescore each range's most promising group, then every group whose bound beats the best so far.

        ``peaks`` is ``peak_correlations`` ``[P, G, R]``, and the result's fields are ``[P × R]``. A
        quantizer's ``lattice`` tightens the bounds.
        """
        planes, per_plane, count = peaks.shape
        norms = self.groups.norms[0].view(planes, -1, 1), self.groups.norms[1].view(planes, -1, 1)
        lower = bounds.contrast_bound(peaks, norms, self.quantizer)  # [P, G, R]
        lowest, favourite = (field.flatten() for field in lower.min(1))
        everyone = torch.arange(planes * count, device=peaks.device)
        best = self.rescore(everyone, everyone // count * per_plane + favourite)

        # Bounds leave out what no domain can change: the range's energy, and a centred offset's error.
        fixed = self.ranges.energy * (1 + _TIE)
        if self.quantizer is not None and self.quantizer.centred:
            fixed += self.ranges.pixels.shape[-1] * (self.ranges.mean - best.offset).square()
        lower.scatter_(1, favourite.view(planes, 1, count), torch.inf)
        plane, group, member = (lower < (best.error - fixed).view(planes, 1, count)).nonzero(as_tuple=True)
        bound, peak = lower[plane, group, member], peaks[plane, group, member]
        member, group = plane * count + member, plane * per_plane + group
        if lattice is not None and len(member):
            step = bounds.tile_size(peaks.device) // (4 * len(lattice[0]))
            pieces = zip(peak.split(step), member.split(step), group.split(step), strict=True)
            bound = torch.cat(
                [bounds.lattice_bound(p, self.ranges.mean[m], self.groups, g, lattice) for p, m, g in pieces]
            )
            lowest = (best.error - fixed).scatter_reduce(0, member, bound, "amin")

        for share in _ROUNDS:
            now = bound < torch.lerp(lowest, best.error - fixed, share)[member]
            best = self.improve(best, member[now], group[now])
            later = (~now & (bound < (best.error - fixed)[member])).nonzero()[:, 0]
            member, group, bound = member[later], group[later], bound[later]
        return best

    def improve(self, best: Matches, member: Tensor, group: Tensor) -> Matches:
        """``best``, after rescoring pairs of a range and a group. A range may be in many pairs."""
        if not len(member):
            return best
        candidates = self.rescore(member, group)
        least = best.error.scatter_reduce(0, member, candidates.error, "amin")
        place = torch.arange(len(member), dtype=torch.int32, device=member.device)  # MPS cannot reduce int64
        winners = torch.where(candidates.error == least[member], place, 0)
        winner = place.new_zeros(len(least)).scatter_reduce(0, member, winners, "amax")
        return best.or_better(Matches(*(field[winner] for field in candidates))._replace(error=least))

    def rescore(self, member: Tensor, group: Tensor) -> Matches:
        """The best quantized candidate in each ``group`` for the range ``member``. All are ``[K]``."""
        found = []
        for who, where in zip(member.split(self.pairs_at_once), group.split(self.pairs_at_once), strict=True):
            ranges, domains = self.ranges.take(who), self.groups.members.take(where)
            products = deciding_matmul(ranges.pixels, domains.pixels.mT)  # [M, isometries, g]
            fit = quantized_fit(
                products, ranges.unsqueeze(1).unsqueeze(1), domains.unsqueeze(1), self.quantizer
            )
            column = fit.error.amin(1).argmin(1)
            pair = torch.arange(len(who), device=who.device)
            isometry = fit.error[pair, :, column].argmin(1)
            winners = (field[pair, isometry, column] for field in fit)
            found.append((self.groups.number[where, column], isometry, *winners))
        return Matches(*map(torch.cat, zip(*found, strict=True)))
