"""Fit the secondary transforms to coded images' residuals, by Lloyd's algorithm and gradient descent."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.encoder.secondary import estimated_bits, lateness
from torchfractal.methods.adaptive.format import residuals
from torchfractal.methods.adaptive.format.limits import BASES, SYMMETRIES
from torchfractal.methods.adaptive.format.tree import Tree, frequencies
from torchfractal.methods.adaptive.format.weighting import weighting_of
from torchfractal.ops.blocks import marked, take_blocks
from torchfractal.ops.dct import dct, inverse_dct

_CPU = torch.device("cpu")
_SIZES = (4, 8, 16, 32)
# In degrees from the horizontal. Lower efforts try only the first few bases, so those are spread out.
_ANGLES = (28, 8, 42, 17, 0, 35, 22, 4)
_SAMPLES, _BATCH = 40_000, 1024
_ROUNDS, _ROUNDS_OF_KLT, _STEPS, _RATE = 14, 2, 60, 0.005
_CHOICE_BITS = 5.0  # what choosing a transform costs, against choosing none


def residual_spectra(tree: Tree, errors: Tensor) -> dict[int, Tensor]:
    """By frequencies each way: what each leaf with a residual had to code, given the planes' ``errors``."""
    found: dict[int, list[Tensor]] = {}
    for tier in (tier for tier in tree.tiers if len(tier.coefficients)):
        blocks, size, side = marked(tier.last), tier.size, frequencies(tier.size)
        weighting = weighting_of(tree.tools, tier.step_scale, blocks)
        coded = residuals.dequantize(tier.coefficients, size, tier.secondary[blocks.unbind(1)], weighting)
        spectra = coded + dct(take_blocks(errors, size, blocks), side)
        spectra = spectra if weighting is None else spectra / weighting.steps(size)
        found.setdefault(side, []).append(spectra.flatten(1)[:, residuals.places(size, _CPU)[0]])
    return {side: torch.cat(pieces) for side, pieces in found.items()}


def fit_secondary(images: Sequence[dict[int, Tensor]], rounds: int = _ROUNDS) -> dict[str, Array]:
    """The arrays of ``secondary.npz``."""
    return {
        str(size): _fit(size, torch.cat([image[size] for image in images if size in image]), rounds).numpy()
        for size in _SIZES
    }


def _fit(size: int, lowest: Tensor, rounds: int) -> Tensor:
    bases = torch.stack([_directional(size, angle) for angle in _ANGLES])
    weights = lateness(lowest.shape[1], _CPU)
    for number in range(rounds):
        some = lowest[torch.randperm(len(lowest))[:_SAMPLES]]
        inputs, chosen, gain = map(
            torch.cat, zip(*(_assign(size, part, bases) for part in some.split(256)), strict=True)
        )
        print(
            f"size {size}, round {number}: {gain.mean():.2f} of {(estimated_bits(some) @ weights).mean():.1f}"
        )
        for basis in range(BASES):
            if len(members := inputs[(chosen == basis) & (gain > 0)]) > len(weights):
                bases[basis] = (
                    _klt(members) if number < _ROUNDS_OF_KLT else _descended(bases[basis], members, weights)
                )
    left, _, right = torch.linalg.svd(bases.double())  # as orthonormal as float32 can hold
    return (left @ right).float()


def _assign(size: int, lowest: Tensor, bases: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each block after its best symmetry, its best basis, and the bits that these save."""
    places, weights = residuals.places(size, _CPU), lateness(lowest.shape[1], _CPU)
    flat = lowest.new_zeros(len(lowest), frequencies(size) ** 2).index_copy_(1, places[0], lowest)
    inputs = flat[:, places] * residuals.signs(size, _CPU)
    bits, best = (estimated_bits(inputs[:, None] @ bases.mT) @ weights).flatten(1).min(1)
    gain = (estimated_bits(lowest) @ weights - bits - _CHOICE_BITS).clamp(min=0)
    return inputs[torch.arange(len(lowest)), best % SYMMETRIES], best // SYMMETRIES, gain


def _klt(samples: Tensor) -> Tensor:
    """Bits grow with the logarithm of energy, so strong blocks are weighted down."""
    scaled = samples / (samples.square().mean(1, keepdim=True) + 0.5).sqrt()
    return torch.linalg.eigh(scaled.T @ scaled)[1].T.flip(0)


def _descended(basis: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
    """The basis, turned towards fewer estimated bits, with its outputs sorted by them."""
    turn, identity = torch.zeros_like(basis, requires_grad=True), torch.eye(len(basis))
    optimiser = torch.optim.Adam([turn], _RATE)

    def turned() -> Tensor:
        return torch.linalg.solve(identity + turn - turn.T, identity - turn + turn.T) @ basis  # Cayley's map

    for step in range(_STEPS):
        optimiser.param_groups[0]["lr"] = _RATE * (1 - step / _STEPS)
        optimiser.zero_grad()
        energy = (samples[torch.randint(len(samples), (_BATCH,))] @ turned().T).square()
        (
            (4 * energy / (energy + 0.35) + (energy + 1).log2()) @ weights
        ).mean().backward()  # the estimated bits, smoothed
        optimiser.step()
    result = turned().detach()
    return result[estimated_bits(samples @ result.T).mean(0).argsort(descending=True)]


def _directional(size: int, degrees: float) -> Tensor:
    """The KLT of a field that is correlated along one direction, and stronger on one side of it."""
    side, places = min(size, 16), torch.tensor(residuals.lowest_frequencies(size))
    units = torch.zeros(len(places), side, side)
    units[torch.arange(len(places)), places[:, 0], places[:, 1]] = 1
    cosines, angle = inverse_dct(units, side).flatten(1), torch.tensor(degrees).deg2rad()
    y, x = (torch.cartesian_prod(*[torch.arange(side)] * 2).T + 0.5) / side - 0.5
    along, across = x * angle.cos() + y * angle.sin(), y * angle.cos() - x * angle.sin()
    distance = torch.hypot(along[:, None] - along, 6 * (across[:, None] - across))
    covariance = (-1.5 * distance).exp() * torch.outer(*[(1.5 * across).exp()] * 2)
    return torch.linalg.eigh(cosines @ covariance @ cosines.T)[1].T.flip(0)
