"""The error and the size at any step, estimated from an image's spectra without any search.

Every block of the sides 4 to 32 is transformed and tallied, and the quadtree is pruned on those tallies.
"""

import math
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfractal.images.colour import Colour
from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.encoder.constants import SURVEY_BIT
from torchfractal.methods.adaptive.encoder.pruning import prune
from torchfractal.methods.adaptive.encoder.source import Source
from torchfractal.methods.adaptive.encoder.tally import BITS, COST, Spectra
from torchfractal.methods.adaptive.format.steps import step_size
from torchfractal.methods.adaptive.format.weighting import Weighting, radii, slopes
from torchfractal.ops.blocks import contract, pad_to, range_blocks
from torchfractal.ops.constants import constant
from torchfractal.ops.dct import dct
from torchfractal.ops.pyramid import haar_details

_SIZES = (4, 8, 16, 32)
_MOST_SAMPLES = 3 << 19  # of a larger image, only some evenly spread tiles are looked at
_GOLDEN_RATIO = (1 + 5**0.5) / 2

# These and the features were chosen by cross-validation on the training images.
_LEAF_BITS, _PLACE_BITS, _PLACE_BITS_PER_OCTAVE = 3.0, 0.7, 0.3


class _Features(NamedTuple):
    """Each is of about the size 1. Stored models depend on their order and their meaning."""

    coarseness: float  # from the step
    rate: Tensor  # from the bits a pixel
    loss: Tensor  # from the error a bit
    loss_squared: Tensor
    coarse_loss: Tensor
    density: Tensor  # from the significant coefficients a bit
    weighting: Tensor  # from the error in its own steps, against that in the file's
    chroma_bits: Tensor
    chroma_error: Tensor
    slant: Tensor
    likeness: Tensor
    blockiness: Tensor  # high for a former JPEG
    blocky_loss: Tensor


class RDEstimate(NamedTuple):
    """What a survey expects of a step, before a ``Forecaster`` corrects it."""

    error: float  # mean squared, in levels
    bits: float
    features: Tensor  # [13] on the CPU


class _Gradients(NamedTuple):
    """What maps and secondary transforms can exploit, in each ``[P, T × h, w]`` block of 8×8."""

    energy: Tensor
    slant: Tensor  # 1 for a diagonal edge; 0 for an upright one, or for texture
    likeness: Tensor  # the squared correlation with luma

    @classmethod
    def of(cls, tiles: Tensor) -> "_Gradients":
        """For ``[P, T × 32, 32]``."""
        across, down, _ = haar_details(tiles)
        products = across * across + down * down, 2 * across * down, across * across[:1] + down * down[:1]
        energy, mixed, with_luma = (16 * contract(contract(product)) for product in products)
        return cls(
            energy, (mixed / (energy + 1e-3)).square(), with_luma.square() / (energy * energy[:1] + 1e-3)
        )

    def shares(self, scale: float) -> Tensor:
        """``[P, 2]``: each plane's part in the mean slant and likeness, with blocks counted by their bits."""
        bits = (self.energy * scale).log1p_()
        sums = torch.stack([(bits * feature).sum((1, 2)) for feature in (self.slant, self.likeness)], 1)
        return sums / (bits.sum() + 1e-6)


class Survey:
    """One image, given as the ``source`` and ``colour`` of some ``step`` number."""

    def __init__(self, source: Source, colour: Colour, step: int) -> None:
        self._step, self._pixels, top = step_size(step), math.prod(source.extent), _SIZES[-1]
        self._step_factor = colour.gain.item() / self._step  # by which masking moves the image's steps
        self._chroma = [source.tools.is_chroma(plane) for plane in range(len(source.planes))]
        self._plane_weights = torch.ones(len(self._chroma), dtype=torch.float32, device="cpu")
        if any(self._chroma):
            self._plane_weights[: len(colour.basis[0])] = colour.basis[0].square().sum(0).cpu()
        self._grid, device = [-(-side // top) for side in source.extent], source.planes.device
        self._chosen = _spread_out(
            math.prod(self._grid), _MOST_SAMPLES // top**2 // len(self._chroma), device
        )
        tiles = self._tiles(source.planes, top)
        self._gradients = _Gradients.of(tiles.view(len(self._chroma), -1, top))
        self._leaves, self._details, means = {}, {}, contract(contract(tiles))
        for size in _SIZES:
            spectra = dct(range_blocks(tiles, size).reshape(-1, size, size), size)
            # Nothing below tells a spectrum from its transpose, so whichever needs no copy will do.
            spectra = (spectra if spectra.is_contiguous() else spectra.mT).flatten(1)
            spectra[:, 0] = 0
            weighting = self._weighting(source, size)
            places = radii(size, device).flatten(), _place_bits(size, device)
            self._leaves[size] = Spectra(spectra, *weighting, *places)
            if size > _SIZES[0]:  # Splitting it takes three details, which count as its lowest frequency.
                details, means = haar_details(means).flatten(1).T * (size / 2), contract(means)
                self._details[size] = Spectra(details, *weighting, *(table[1].expand(3) for table in places))

    def at(self, step: int) -> RDEstimate:
        """For a step number."""
        size, planes = step_size(step), len(self._chroma)
        scale, sampled = (self._step / size) ** 2, len(self._chosen) / math.prod(self._grid)
        leaves = {side: self._as_leaves(side, scale) for side in _SIZES}
        details = {side: self._details[side].tally(scale).view_as(leaves[side]) for side in _SIZES[1:]}
        pruned = prune(leaves, details, key=itemgetter(COST)).best[_SIZES[-1]]
        costs, errors, bits, significant = pruned.view(4, planes, -1).sum(2).cpu() / sampled
        blockiness = _blockiness(leaves)
        slant, likeness = self._gradients.shares(scale).cpu().T
        errors, total = errors * self._plane_weights + 1e-6, bits.sum()
        weighted = (costs.sum() - SURVEY_BIT * total).clamp(min=1e-6)
        coarseness, loss = math.log(size / 20) / 2, (weighted / total + 0.01).log() + 2
        features = _Features(
            coarseness=coarseness,
            rate=(total / self._pixels + 0.01).log() / 2,
            loss=loss,
            loss_squared=loss * loss / 2,
            coarse_loss=loss * coarseness,
            density=(significant.sum() / total + 0.01).log(),
            weighting=(weighted / errors.sum()).log(),
            chroma_bits=3 * bits[self._chroma].sum() / total,
            chroma_error=errors[self._chroma].sum() / errors.sum(),
            slant=5 * slant.sum(),
            likeness=5 * likeness[self._chroma].sum(),
            blockiness=blockiness,
            blocky_loss=blockiness * loss,
        )
        error = errors.sum().item() * (size * self._step_factor) ** 2 / (self._pixels * planes)
        return RDEstimate(error, total.item(), total.new_tensor(features))

    def _as_leaves(self, size: int, scale: float) -> Tensor:
        """The tally ``[4, P × T, h, w]`` of each block of this size."""
        tally = self._leaves[size].tally(scale).view(4, -1, _SIZES[-1] // size, _SIZES[-1] // size)
        tally[COST] += SURVEY_BIT * _LEAF_BITS
        tally[BITS] += _LEAF_BITS
        return tally

    def _tiles(self, grids: Tensor, side: int) -> Tensor:
        """The chosen tiles ``[P × T, side, side]`` of ``[P, h, w]``."""
        blocks = range_blocks(pad_to(grids, *(count * side for count in self._grid)), side)
        return (
            blocks[:, self._chosen // self._grid[1], self._chosen % self._grid[1]].flatten(0, 1).contiguous()
        )

    def _weighting(self, source: Source, size: int) -> Weighting:
        side = _SIZES[-1] // size
        if source.steps is None:
            steps = source.planes.new_ones(len(self._chroma) * len(self._chosen) * side**2)
        else:  # The canvas of a tiny image has no large blocks, and its largest stand in for them.
            steps = self._tiles(source.steps[min(size, source.sizes[0])], side).flatten()
        slope = slopes(source.tools, len(self._chroma), steps.device)
        return Weighting(steps, slope.repeat_interleave(len(steps) // len(slope)))


def _blockiness(leaves: dict[int, Tensor]) -> Tensor:
    """From the share of the cost that blocks of 8 save where they beat those of 16, and of 4."""
    fine, middling, coarse = (leaves[size][COST] for size in _SIZES[:3])
    others = torch.minimum(16 * contract(contract(fine)), coarse)
    return (10 * (others - 4 * contract(middling)).clamp_(min=0).sum() / others.sum()).cpu()


@constant
def _place_bits(size: int) -> Array:
    diagonals = np.add.outer(np.arange(size), np.arange(size)).ravel()
    return (_PLACE_BITS + _PLACE_BITS_PER_OCTAVE * np.log2(1 + diagonals)).astype(np.float32)


def _spread_out(count: int, most: int, device: torch.device) -> Tensor:
    """Up to ``most`` of ``count`` numbers: one from each run, at places that line up in no column."""
    runs = torch.arange(min(count, most), dtype=torch.float64, device="cpu")
    places = runs + runs * _GOLDEN_RATIO % 1 if count > most else runs
    return (places * (count / len(runs))).long().to(device)
