"""Three fast searches: sort the pool by one number, cut it into bands, and try a few bands for each range.

The bands depend on the pool alone, so a range finds the same match whichever ranges come with it.
"""

import torch
from torch import Tensor

from torchfractal._support.progress import track
from torchfractal.ops.fit import FLAT, Moments, Rounding
from torchfractal.ops.matching import Matches, search

# A range tries 3 bands of 16, which keeps the classic images well within 1.3 dB of exhaustive search.
_BANDS, _TRIED = 16, 3
# Small pools get fewer bands, since a band of a few domains costs more to set up than to search.
_SMALLEST_BAND = 128
# Kick-out looks around the domains that would fit with this share of the largest scale. Weaker ones are
# soon kicked out, and much stronger ones leave only a few coarse levels of scale.
_USUAL_SCALE = 0.5


@torch.no_grad()
def fast_search(
    ranges: Tensor, domains: Tensor, isometries: int, quantizer: Rounding, *, kind: str
) -> Matches:
    """Like ``search`` for ``[P, R, size, size]`` and ``[P, D, size, size]``, in a part of each pool.

    ``kind`` is ``"kick-out"`` (Lai, Lam and Siu 2002), ``"one-norm"`` (He, Xu and Yang 2006) or
    ``"correlation"`` (Wang, Liang and Bi 2010). A range that no domain suits gets an infinite error;
    the caller gives it a flat one.
    """
    bands = min(_BANDS, domains.shape[1] // _SMALLEST_BAND)
    if bands <= _TRIED:
        return search(ranges, domains, isometries, quantizer)
    found = [
        _search_bands(some, pool, bands, isometries, quantizer, kind)
        for some, pool in zip(ranges, domains, strict=True)
    ]
    return Matches(*map(torch.stack, zip(*found, strict=True)))


def norm(blocks: Tensor) -> Tensor:
    """The length ``[M]`` of each block of ``[M, size, size]`` once it has lost its mean."""
    return Moments.of(blocks.flatten(1)).energy.sqrt()


def one_norm(blocks: Tensor) -> Tensor:
    """The sum of magnitudes ``[M]`` of each block, centred and normalised."""
    pixels, remainder, _, energy = Moments.of(blocks.flatten(1))
    return (pixels - remainder[:, None]).abs_().sum(1) / energy.clamp(min=FLAT).sqrt()


def correlation(blocks: Tensor) -> Tensor:
    """Each block's largest correlation ``[M]`` with a ramp in any isometry, up to a constant factor.

    Two blocks that correlate well with each other correlate about equally with any third.
    """
    size = blocks.shape[-1]
    ramp = torch.arange(1 - size, size, 2, device=blocks.device, dtype=blocks.dtype)
    moments = Moments.of(blocks.flatten(1))
    across, down = ((moments.pixels.view(-1, size, size).sum(side) * ramp).sum(1).abs() for side in (1, 2))
    return torch.maximum(across, down) / moments.energy.clamp(min=FLAT).sqrt()


FEATURES = {"kick-out": norm, "one-norm": one_norm, "correlation": correlation}


def _search_bands(
    ranges: Tensor, domains: Tensor, bands: int, isometries: int, quantizer: Rounding, kind: str
) -> Matches:
    """Search one plane, from the band with the largest features down."""
    scales = quantizer.lattice(ranges.device)[0].abs()
    range_features = FEATURES[kind](ranges)
    wanted = range_features / (_USUAL_SCALE * scales.max()) if kind == "kick-out" else range_features
    features, order = FEATURES[kind](domains).sort(stable=True)
    spans, members = features.tensor_split(bands), order.tensor_split(bands)
    nearest = (wanted[:, None] > torch.stack([span[-1] for span in spans])).sum(1)
    first = (nearest - _TRIED // 2).clamp(0, bands - _TRIED)

    integers, reals = order.new_zeros(2, len(ranges)), range_features.new_zeros(2, len(ranges))
    best = Matches(integers[0], integers[1], reals[0], reals[1], torch.full_like(range_features, torch.inf))
    for band in track(range(bands - 1, -1, -1), "matching"):
        tries = (first <= band) & (band < first + _TRIED)
        if kind == "kick-out":
            tries &= _may_win(range_features, spans[band], best.error, scales)
        if len(who := tries.nonzero()[:, 0]):
            rivals = search(ranges[who], domains[members[band]], isometries, quantizer)
            rivals = rivals._replace(domain=members[band][rivals.domain])
            winners = Matches(*(field[who] for field in best)).or_better(rivals)
            for field, values in zip(best, winners, strict=True):
                field[who] = values
    return best


def _may_win(ranges: Tensor, domains: Tensor, error: Tensor, scales: Tensor) -> Tensor:
    """Which ranges pass the two tests of Lai, Lam and Siu, given their norms and a band's sorted norms.

    A fit with scale ``s`` leaves ``‖range‖² − s² ‖domain‖²``, so a weak band cannot beat the ``error`` so
    far. And ``|s| ≤ ‖range‖ / ‖domain‖``, so with a strong band every scale may round to zero.
    """
    kicked_out = ranges.square() - (scales.max() * domains[-1]).square() >= error
    finest = torch.where(scales > FLAT, scales, torch.inf).min()
    zero_contrast = (scales.min() <= FLAT) & (ranges <= domains[0] * finest / 2)
    return ~(kicked_out | zero_contrast)
