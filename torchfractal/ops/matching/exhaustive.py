"""The exhaustive search: screen every pair with a matmul, then rescore the few groups that could win."""

import torch
from torch import Tensor

from torchfractal._support.errors import check_integer
from torchfractal._support.progress import track
from torchfractal.ops.eager import eager
from torchfractal.ops.fit import Moments, Rounding
from torchfractal.ops.isometries import inverse_isometries
from torchfractal.ops.matching import bounds
from torchfractal.ops.matching.branch_and_bound import BranchAndBound, Matches
from torchfractal.ops.precision import full_precision

# Past this many levels, bounding a group level by level costs more than rescoring it.
_COARSE_LEVELS = 256


@eager
@torch.no_grad()
def search(
    ranges: Tensor, domains: Tensor, isometries: int = 8, quantizer: Rounding | None = None
) -> Matches:
    """Find for each range the domain and isometry with the least error after quantization.

    The errors are those of brute force, up to float32 rounding. Memory is a few copies of the domains,
    however many ranges there are.

    Args:
        ranges: ``[R, size, size]``, or ``[P, R, size, size]`` for planes that each have their own pool.
        domains: Contracted domains ``[D, size, size]``, or ``[P, D, size, size]``.
        isometries: How many to try, from 1 to 8.
        quantizer: One from ``torchfractal.nn``, which rounds each fit before it is scored and says whether
            domains are centred. By default they are plain, and nothing is rounded.

    Returns:
        ``Matches`` whose fields are ``[R]`` or ``[P, R]``, without gradients.

    Example:
        >>> plane = 255 * torch.rand(32, 32)
        >>> ranges = torchfractal.ops.range_blocks(plane, 4).flatten(0, 1)
        >>> domains = torchfractal.ops.domain_blocks(plane, 4, step=8).flatten(0, 1)
        >>> torchfractal.ops.search(ranges, domains).domain.shape
        torch.Size([64])
    """
    _check_blocks(ranges, domains)
    check_integer("isometries", isometries, 1, 8)
    if ranges.ndim == 3:
        return Matches(*(field[0] for field in search(ranges[None], domains[None], isometries, quantizer)))
    planes, count = ranges.shape[:2]
    together = max(1, bounds.tile_size(ranges.device) // (max(count, 1) * isometries * domains.shape[1]) * 4)
    with full_precision(ranges.device):
        found = [
            _search_planes(ranges[at : at + together], domains[at : at + together], isometries, quantizer)
            for at in range(0, planes, together)
        ]
    return Matches(*map(torch.cat, zip(*found, strict=True)))


def _check_blocks(ranges: Tensor, domains: Tensor) -> None:
    square = ranges.ndim in (3, 4) and ranges.shape[-2] == ranges.shape[-1]
    alike = domains.shape[:-3] == ranges.shape[:-3] and domains.shape[-2:] == ranges.shape[-2:]
    if not (square and alike and domains.ndim == ranges.ndim and ranges.numel() and domains.numel()):
        raise ValueError(
            "expected ranges [R, size, size] and domains [D, size, size], not empty, or both with a first "
            f"dimension of planes; got {tuple(ranges.shape)} and {tuple(domains.shape)}"
        )


def _search_planes(ranges: Tensor, domains: Tensor, isometries: int, quantizer: Rounding | None) -> Matches:
    planes, count, size, _ = ranges.shape
    lattice = None if quantizer is None or quantizer.centred else quantizer.lattice(ranges.device)
    if lattice is not None and len(lattice[0]) > _COARSE_LEVELS:
        lattice = None
    groups = bounds.Groups.of(domains.flatten(2).float(), by_mean=lattice is not None)
    paired = isometries % 2 == 0
    directions = groups.directions(planes)
    directions = bounds.half_turn_parts(directions) if paired else directions[:, None]

    found = []
    at_once = max(64, bounds.tile_size(ranges.device) // max(len(groups.number), size * size * isometries))
    for start in track(range(0, count, at_once), "matching"):
        moments = Moments.of(ranges[:, start : start + at_once].flatten(2).float())
        variants = inverse_isometries(moments.pixels, size, isometries)
        centred = variants - moments.remainder[..., None, None]
        probes = bounds.half_turn_parts(centred[:, :, ::2]) if paired else centred[:, None]
        peaks = bounds.peak_correlations(probes, directions, groups.number.shape[1])
        flat = Moments(*(field.flatten(0, 1) for field in moments._replace(pixels=variants)))
        found.append(BranchAndBound(flat, groups, quantizer).run(peaks, lattice))
    return Matches(
        *(torch.cat([part.view(planes, -1) for part in field], 1) for field in zip(*found, strict=True))
    )
