"""The restoration filter's networks. Each maps ``[N, 6, h, w]`` cells and their classes to a correction.

Those of version 2 are *gated*: linear filters find block edges and ringing, and each of their responses is
let through by a gate that closes where the picture is busy. So a negative image gets the negative correction,
which the rectified network of version 1 spends half of its features on learning.
"""

from collections.abc import Mapping

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.format.kernels.restoration import Layer
from torchfractal.ops.precision import convolve

HALO = 6  # cells beyond which no network looks

# Features saturate, so that contrast far beyond the training range cannot cause a large correction.
_RECTIFIED_CEILING, _GATED_CEILING, _WIDEST_GATE = 6.0, 8.0, 2.0


def network(cells: Tensor, classes: Tensor, weights: Mapping[str, Tensor]) -> Tensor:
    """The correction of ``cells`` ``[N, 6, h, w]``, whose luma has ``classes`` ``[N, h, w]``."""
    padded = F.pad(cells, (1, 1, 1, 1), mode="replicate").contiguous(memory_format=torch.channels_last)
    features = convolve(padded, weights["kernel0"], padding=0)
    return (_gated if "gate1" in weights else _rectified)(features, classes.int(), weights)


def _gated(features: Tensor, classes: Tensor, weights: Mapping[str, Tensor]) -> Tensor:
    for stage in range(1, (stages := len(weights) // 3) + 1):
        features = features.clamp(-_GATED_CEILING, _GATED_CEILING)
        gate = convolve(features.abs(), weights[f"gate{stage}"], padding=0)
        gate += F.embedding(classes, weights[f"classes{stage}"]).permute(0, 3, 1, 2)
        change = convolve(features * gate.clamp(0, _WIDEST_GATE), weights[f"kernel{stage}"], padding=1)
        features = features + change if stage < stages else change
    return features


def _rectified(features: Tensor, classes: Tensor, weights: Mapping[str, Tensor]) -> Tensor:
    features += F.embedding(classes, weights["classes"]).permute(0, 3, 1, 2)
    features = features.clamp_(0, _RECTIFIED_CEILING)
    for layer in range(1, layers := len(weights) // 2):
        features = convolve(features, weights[f"kernel{layer}"], padding=1, bias=weights[f"bias{layer}"])
        features = features.relu_() if layer < layers - 1 else features
    return features


def layers(weights: Mapping[str, Array]) -> list[Layer]:
    """The same network, as the kernel takes it."""
    if "gate1" in weights:
        found = [Layer(weights["kernel0"], low=-_GATED_CEILING, high=_GATED_CEILING)]
        for stage in range(1, len(weights) // 3 + 1):
            found += [
                Layer(weights[f"gate{stage}"], weights[f"classes{stage}"], 0, _WIDEST_GATE, gate=True),
                Layer(weights[f"kernel{stage}"], low=-_GATED_CEILING, high=_GATED_CEILING, skip=True),
            ]
    else:
        found = [Layer(weights["kernel0"], weights["classes"], 0, _RECTIFIED_CEILING)]
        found += [Layer(weights[f"kernel{n}"], weights[f"bias{n}"], 0) for n in range(1, len(weights) // 2)]
    return [*found[:-1], Layer(found[-1].kernel, found[-1].bias)]
