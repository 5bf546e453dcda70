"""Exact pixels as tensors, to lay over the decoded picture."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchfractal.images.picture import Shape
from torchfractal.maps.system import MapSystem, Overlay
from torchfractal.methods.adaptive.format.payload import Exact
from torchfractal.methods.lossless import covered_pixels


def levels_of(parts: Sequence[Exact | None], shape: Shape, device: torch.device) -> Tensor:
    """``[N, C, H, W]`` on the 0–255 scale; zero for an image without exact pixels."""
    levels = np.zeros((len(parts), *shape), np.float32)
    for image, part in zip(levels, parts, strict=True):
        if part is not None:
            image[:] = part.pixels
            if part.spans:
                image *= (255 / np.array(part.spans)).astype(np.float32)[:, None, None]
    return torch.from_numpy(levels).to(device)


def overlay_of(parts: Sequence[Exact | None], shape: Shape, device: torch.device) -> Overlay | None:
    if not any(parts):
        return None
    mask = np.zeros((len(parts), 1, *shape[1:]), bool)
    for image, part in zip(mask, parts, strict=True):
        if part is not None:
            image[0] = covered_pixels(part.covered, *shape[1:])
    return Overlay(levels_of(parts, shape, device), torch.from_numpy(mask).to(device))


def exact_system(images: Tensor) -> MapSystem:
    """The system of wholly exact ``images``, which has nothing to iterate."""
    planes = images.flatten(0, 1)
    return MapSystem(planes, (), 1, unit=None, start=planes, clamped=False)
