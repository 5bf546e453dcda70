"""An image's total collage error, from a search of only some of its ranges.

The searches run on the image's device; the sums here are small, and are kept in float64 on the CPU.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal.methods.base import BlockSearch

# The paper's threshold on the lower limit of the percentage of accumulated collage error (LLPACE).
_LLPACE = 0.9
# Each search prepares its pool anew, so none takes less than this share of the ranges.
_LEAST_CHUNK = 0.01
# One range in this many is sampled, but at least a number that gives a usable variance.
_SAMPLE_EVERY, _LEAST_SAMPLE = 10, 16
# Errors grow more slowly than their ceilings: about as this power, on photographs.
_SAMPLE_POWER = 0.75


class Estimate(NamedTuple):
    total: float  # the sum of squared errors over the image
    deviation: float  # the standard error of ``total``
    fraction: float  # the share of ranges searched
    cut_short: bool = False  # the errors passed a limit, and ``total`` is just the sum so far


def llpace(search: BlockSearch, limit: float = math.inf) -> Estimate:
    """Search by falling ceiling until 90% of the error is surely known, or the error passes ``limit``."""
    ceilings, order = _by_falling_ceiling(search)
    count = len(order)
    behind = torch.cat([ceilings.new_zeros(1), ceilings.cumsum(0)])  # [count + 1], by ranges searched
    ahead = behind[-1] - behind
    done, total = 0, 0.0
    while done < count and total * (1 - _LLPACE) < _LLPACE * ahead[done]:
        # Even with every error at its ceiling LLPACE is not reached before ``end``, so nothing is wasted.
        most = behind[done:] - behind[done]
        end = int(((total + most) * (1 - _LLPACE) < _LLPACE * ahead[done:]).sum())
        # Pause earlier where the limit might fall, supposing errors twice as near their ceilings as so far.
        share = min(1.0, 2 * total / behind[done].item()) if done else 1.0
        end = min(end, max(int((total + share * most <= limit).sum()), done // 4))
        chunk = order[done : done + max(end, math.ceil(_LEAST_CHUNK * count))]
        total += _errors(search, chunk).sum().item()
        done += len(chunk)
        if total > limit and done < count:
            return Estimate(total, 0.0, done / count, cut_short=True)
    # Equation 13, with the LLPACE that was reached. The rest lies anywhere from 0 to its ceilings.
    rest = ahead[done].item()
    reached = total / (total + rest) if rest else 1.0
    return Estimate(total / ((reached + 1) / 2), rest / math.sqrt(12), done / count)


def sample(search: BlockSearch, pixels: int) -> Estimate:
    """Search a systematic sample that favours high ceilings, and weight each error by its range's rarity."""
    ceilings, order = _by_falling_ceiling(search)
    count = len(order)
    size = max(count // _SAMPLE_EVERY, _LEAST_SAMPLE)
    if size >= count:
        return Estimate(_errors(search, order).sum().item(), 0.0, 1.0)
    # One squared level a pixel is added, so that flat ranges have a chance too.
    weights = (ceilings + pixels / count) ** _SAMPLE_POWER
    # Ranges heavier than the sample's spacing are all taken, and the rest share the places that are left.
    places = torch.arange(size, 0, -1, dtype=torch.float64, device="cpu")
    spacings = weights.flip(0).cumsum(0).flip(0)[:size] / places
    certain = int((weights[:size] > spacings).sum())
    spacing = spacings[certain]
    marks = (places[certain:] - 0.5) * spacing
    drawn = certain + torch.searchsorted(weights[certain:].cumsum(0), marks)
    errors = _errors(search, torch.cat([order[:certain], order[drawn]]))
    shares = errors[certain:] * spacing / weights[drawn]
    # Neighbours in the sample have like ceilings, so their differences measure the sampling noise.
    variance = shares.diff().square().sum().item() / 2
    return Estimate((errors[:certain].sum() + shares.sum()).item(), math.sqrt(variance), size / count)


def _by_falling_ceiling(search: BlockSearch) -> tuple[Tensor, Tensor]:
    ceilings, order = search.ceilings.cpu().double().sort(descending=True, stable=True)
    return ceilings, order


def _errors(search: BlockSearch, ranges: Tensor) -> Tensor:
    return search.errors(ranges.to(search.ceilings.device)).cpu().double()
