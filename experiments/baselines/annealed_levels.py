"""Separate, uneven levels for scale and offset, by simulated annealing (after Palazzari et al. 1999).

The original encodes the image anew for every trial. Here trials are scored on fixed matches, and the search
is repeated a few times. No file format holds such levels, so the maps go straight to the package's decoder.
"""

import math
import random
from typing import NamedTuple

import torch
from torch import Tensor

import torchfractal
from torchfractal.fitting.cloud import Cloud
from torchfractal.maps.system import MapSystem
from torchfractal.methods import Jacquin
from torchfractal.ops import BlockMaps, domain_blocks, search
from torchfractal.ops.blocks import grid_corners, pad_to

_PASSES = 40  # as in a file of plain maps
_TAIL = 0.02  # the share of the cloud at each end that the first, even levels leave out
_HOT, _COLD = 1e-2, 1e-5  # temperatures, as relative rises of the collage error
_STRIDE = 0.5  # a trial's standard deviation, in mean gaps between levels


class Levels(NamedTuple):
    """Sorted levels of each coefficient, in the form that the search takes."""

    scales: Tensor
    offsets: Tensor

    @property
    def centred(self) -> bool:
        return False

    def __call__(self, scale: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
        return _nearest(scale, self.scales), _nearest(offset, self.offsets)

    def lattice(self, device: torch.device) -> tuple[Tensor, Tensor]:
        scale, offset = torch.cartesian_prod(self.scales, self.offsets).to(device).unbind(1)
        return scale, offset


def annealed_psnr(image: Tensor, method: Jacquin, bits: tuple[int, int], rounds: int, trials: int) -> float:
    """The best decoded PSNR of grey ``image`` after any of ``rounds`` of annealing and searching again."""
    plane, chance = image.float(), random.Random(0)
    cloud = Cloud.of(plane, method)
    levels = Levels(_even(cloud.scale, bits[0]), _even(cloud.offset, bits[1]))
    scores = []
    for _ in range(rounds):
        levels = anneal(levels, Cloud.of(plane, method, levels), trials, chance)
        scores.append(torchfractal.psnr(image, _decoded(plane, method, levels)))
    return max(scores)


def anneal(levels: Levels, cloud: Cloud, trials: int, chance: random.Random) -> Levels:
    """Move one level at a time by Metropolis's rule, and return the levels of least collage error."""

    def cost(levels: Levels) -> float:
        return math.log1p(float(cloud.errors(*levels(cloud.scale, cloud.offset)).mean()))

    best = levels
    least = present = cost(levels)
    for trial in range(trials):
        axes, axis = list(levels), chance.randrange(2)
        moved = axes[axis].clone()
        gap = float(moved[-1] - moved[0]) / (len(moved) - 1)
        moved[chance.randrange(len(moved))] += chance.gauss(0, _STRIDE * gap)
        axes[axis] = moved.sort().values
        proposed = cost(Levels(*axes))
        temperature = _HOT * (_COLD / _HOT) ** (trial / trials)
        if proposed - present < temperature * chance.expovariate(1):
            levels, present = Levels(*axes), proposed
            if present < least:
                best, least = levels, present
    return best


def _even(values: Tensor, bits: int) -> Tensor:
    low, high = values.quantile(values.new_tensor([_TAIL, 1 - _TAIL])).tolist()
    return torch.linspace(low, high, 1 << bits, dtype=values.dtype, device=values.device)


def _nearest(values: Tensor, levels: Tensor) -> Tensor:
    return levels[torch.bucketize(values.contiguous(), (levels[1:] + levels[:-1]) / 2)]


def _decoded(plane: Tensor, method: Jacquin, levels: Levels) -> Tensor:
    _, height, width = plane.shape
    grid = method.grid((1, height, width))
    plane = pad_to(plane, grid.height, grid.width)
    pool = domain_blocks(plane, grid.block, grid.step).flatten(0, 2)
    matches = search(grid.ranges(plane)[0], pool, method.isometries, levels)
    number = torch.arange(grid.range_count, device=plane.device)
    maps = BlockMaps(
        grid.block,
        torch.zeros_like(number),
        grid_corners(number, grid.range_shape[1], grid.block),
        grid_corners(matches.domain, grid.domain_shape[1], grid.step),
        matches.isometry,
        *levels(matches.scale, matches.offset),
        kind="plain",
    )
    decoded = MapSystem(torch.zeros_like(plane), (maps,), _PASSES).attractor()
    return decoded[:, :height, :width].round().to(torch.uint8)
