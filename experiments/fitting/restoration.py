"""Train the restoration filter on coded images."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import trange

from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.format.classes import CLASSES
from torchfractal.methods.adaptive.format.networks import network

_FEATURES = 16
_PATCH, _BATCH = 40, 4  # in half-resolution cells
_STABILISER = 1.0  # in squared steps; about SSIM's own at a middling quality
_MUON_RATE, _ADAM_RATE, _MOMENTUM = 0.016, 0.014, 0.92


class Example(NamedTuple):
    """One coded image, as the network sees it."""

    cells: Tensor  # [6, h, w]
    classes: Tensor  # [h, w]
    error: Tensor  # [6, h, w] what the network should output
    weight: Tensor  # [6] the inverse of the image's error, so that the loss follows the mean gain in dB


def train_filter(
    examples: Sequence[Example], stages: int, steps: int, perceptual: bool = False
) -> dict[str, Array]:
    """The arrays of ``filter.npz``."""
    weights = _initial_weights(stages)
    kernels = [weight for name, weight in weights.items() if not name.startswith("classes")]
    velocities = [torch.zeros_like(kernel) for kernel in kernels]
    adam = torch.optim.Adam([weight for name, weight in weights.items() if name.startswith("classes")])
    average, bar = 1.0, trange(steps, desc="filter", mininterval=20)
    for step in bar:
        pace = min(1, (step + 1) / 100, 1.4 * (1 - step / steps))
        cells, classes, error, weight = _patches(examples)
        left = error - network(cells, classes, weights | {"kernel0": _without_level(weights["kernel0"])})
        loss, before = (_loss(some, cells + error, weight, perceptual) for some in (left, error))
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
    weights["kernel0"] = _without_level(weights["kernel0"])
    return {name: weight.detach().contiguous().numpy() for name, weight in weights.items()}


def _loss(error: Tensor, source: Tensor, weight: Tensor, perceptual: bool) -> Tensor:
    """Squared error; for the eye, divided by local variances as in SSIM, so that blurring does not pay."""
    squares = (error.square() * weight[:, :, None, None]).sum(1, keepdim=True)
    if not perceptual:
        return squares.mean()
    lumas = source[:, :4], (source - error)[:, :4]
    variances = sum(_pooled(luma.square()) - _pooled(luma).square() for luma in lumas)
    return (_pooled(squares) / (variances + _STABILISER)).mean()


def _pooled(cells: Tensor) -> Tensor:
    return F.avg_pool2d(cells.mean(1, keepdim=True), 4, 2)


def _initial_weights(stages: int) -> dict[str, Tensor]:
    """Gates start open, and close on any strong feature."""
    weights = {"kernel0": torch.randn(_FEATURES, 6, 3, 3) / 54**0.5}
    for stage in range(1, stages + 1):
        outputs, spread = (_FEATURES, 0.025) if stage < stages else (6, 0.002)
        weights[f"gate{stage}"] = torch.randn(_FEATURES, _FEATURES, 1, 1) * 0.05 - 0.1
        weights[f"classes{stage}"] = torch.full((CLASSES, _FEATURES), 0.7)
        weights[f"kernel{stage}"] = torch.randn(outputs, _FEATURES, 3, 3) * spread
    return {name: weight.requires_grad_() for name, weight in weights.items()}


def _without_level(kernel: Tensor) -> Tensor:
    """The first kernel ``[features, 6, 3, 3]``, made blind to a constant added to any plane."""
    luma, chroma = kernel[:, :4], kernel[:, 4:]
    return torch.cat(
        [luma - luma.mean((1, 2, 3), keepdim=True), chroma - chroma.mean((2, 3), keepdim=True)], 1
    )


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
        # The coder treats a negative plane alike, so flipping signs multiplies the data.
        signs = (torch.randint(2, (3,)) * 2 - 1)[[0, 0, 0, 0, 1, 2], None, None]
        patches.append((cells * signs, classes, error * signs, weight))
    return [torch.stack(field) for field in zip(*patches, strict=True)]
