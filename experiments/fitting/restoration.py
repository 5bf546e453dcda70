"""Train the restoration filter on coded images."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import trange

from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.format.restoration import CLASSES, network, without_level

_LAYERS = ((3, 16), (1, 16), (3, 6))  # the side of each kernel, and its outputs
_PATCH, _BATCH = 40, 12  # in half-resolution cells
_MUON_RATE, _ADAM_RATE, _MOMENTUM = 0.012, 0.004, 0.92


class Example(NamedTuple):
    """One coded image, as the network sees it."""

    cells: Tensor  # [6, h, w]
    classes: Tensor  # [h, w]
    error: Tensor  # [6, h, w] what the network should output
    weight: Tensor  # [6] the inverse of the image's error, so that the loss follows the mean gain in dB


def train_filter(examples: Sequence[Example], steps: int) -> dict[str, Array]:
    """The arrays of ``filter.npz``."""
    weights = _initial_weights()
    kernels = [weight for name, weight in weights.items() if name.startswith("kernel")]
    velocities = [torch.zeros_like(kernel) for kernel in kernels]
    adam = torch.optim.Adam([weight for name, weight in weights.items() if not name.startswith("kernel")])
    average, bar = 1.0, trange(steps, desc="filter", mininterval=20)
    for step in bar:
        pace = min(1, (step + 1) / 100, 1.4 * (1 - step / steps))
        cells, classes, error, weight = _patches(examples)
        left = error - network(cells, classes, weights | {"kernel0": without_level(weights["kernel0"])})
        loss, before = ((some.square().mean((2, 3)) * weight).sum(1).mean() for some in (left, error))
        loss.backward()
        adam.param_groups[0]["lr"] = _ADAM_RATE * pace
        adam.step()
        with torch.no_grad():
            for kernel, velocity in zip(kernels, velocities, strict=True):
                assert kernel.grad is not None
                velocity.lerp_(kernel.grad, 1 - _MOMENTUM)
                rate = _MUON_RATE * pace * (0.1 if kernel is kernels[-1] else 1)
                kernel.mul_(1 - 0.02 * rate).sub_(
                    _orthogonal(kernel.grad.lerp(velocity, _MOMENTUM)), alpha=rate
                )
        for parameter in weights.values():
            parameter.grad = None
        average += (loss.item() / before.item() - average) / min(step + 1, 500)
        bar.set_postfix(gain=f"{-10 * math.log10(average):.3f} dB", refresh=False)
    weights["kernel0"] = without_level(weights["kernel0"])
    return {name: weight.detach().contiguous().numpy() for name, weight in weights.items()}


def _initial_weights() -> dict[str, Tensor]:
    weights, inputs = {"classes": torch.full((CLASSES, _LAYERS[0][1]), 0.1)}, 6
    for layer, (side, outputs) in enumerate(_LAYERS):
        spread = 0.002 if layer == len(_LAYERS) - 1 else (2 / (side**2 * inputs)) ** 0.5
        weights[f"kernel{layer}"], inputs = torch.randn(outputs, inputs, side, side) * spread, outputs
        if layer:
            weights[f"bias{layer}"] = torch.zeros(outputs)
    return {name: weight.requires_grad_() for name, weight in weights.items()}


def _orthogonal(update: Tensor) -> Tensor:
    """The update with all singular values set to 1, as in Muon, which learns far faster than Adam."""
    left, _, right = torch.linalg.svd(update.flatten(1), full_matrices=False)
    return (left @ right).view(update.shape)


def _patches(examples: Sequence[Example]) -> list[Tensor]:
    patches = []
    for number in torch.randint(len(examples), (_BATCH,)).tolist():
        *grids, weight = examples[number]
        top, left = (int(torch.randint(side - _PATCH + 1, ())) for side in grids[1].shape)
        cells, classes, error = (grid[..., top : top + _PATCH, left : left + _PATCH] for grid in grids)
        # The coder treats a negative image alike, so flipping signs doubles the data, and for chroma again.
        signs = (torch.randint(2, (3,)) * 2 - 1)[[0, 0, 0, 0, 1, 2], None, None]
        patches.append((cells * signs, classes, error * signs, weight))
    return [torch.stack(field) for field in zip(*patches, strict=True)]
