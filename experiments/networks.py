"""Pretrained networks, and how alike they find two images. They need ``pip install ".[benchmarks]"``."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.transforms.v2.functional import normalize

SIDE = 224
_MEAN, _DEVIATION = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]  # of ImageNet


class Response(NamedTuple):
    features: Tensor  # [N, D], pooled
    classes: Tensor | None = None  # [N], if the network is a classifier


Network = Callable[[Tensor], Response]  # takes [N, 3, SIDE, SIDE] in [0, 1]


def _resnet(name: str) -> Network:
    import timm

    model = timm.create_model(name, pretrained=True).eval()

    def respond(images: Tensor) -> Response:
        inputs = normalize(images, _MEAN, _DEVIATION).contiguous(memory_format=torch.channels_last)
        features = model.forward_head(model.forward_features(inputs), pre_logits=True)
        return Response(features, model.fc(features).argmax(1))

    return respond


def _dino(name: str) -> Network:
    from transformers import AutoModel

    model = AutoModel.from_pretrained(name).eval()
    return lambda images: Response(model(normalize(images, _MEAN, _DEVIATION)).pooler_output)


def _vit(name: str) -> Network:
    from transformers import AutoModelForImageClassification

    model = AutoModelForImageClassification.from_pretrained(name).eval()

    def respond(images: Tensor) -> Response:
        features = model.vit(2 * images - 1).last_hidden_state[:, 0]
        return Response(features, model.classifier(features).argmax(1))

    return respond


NETWORKS: dict[str, Callable[[], Network]] = {
    "ResNet-18": lambda: _resnet("resnet18.a1_in1k"),
    "ResNet-50": lambda: _resnet("resnet50.a1_in1k"),
    "DINOv2-S": lambda: _dino("facebook/dinov2-small"),
    "ViT-B": lambda: _vit("google/vit-base-patch16-224"),
}


@cache
def _loaded(name: str) -> Network:
    return NETWORKS[name]()


@torch.no_grad()
def response(network: str, images: list[Tensor]) -> Response:
    """To uint8 ``[3, H, W]`` images, each reduced to the networks' size."""
    inputs = [
        F.interpolate(image[None] / 255, (SIDE, SIDE), mode="bilinear", antialias=True) for image in images
    ]
    parts = [_loaded(network)(batch) for batch in torch.cat(inputs).split(8)]
    return Response(*(None if field[0] is None else torch.cat(field) for field in zip(*parts, strict=True)))  # type: ignore[arg-type]


def fidelity(first: Response, second: Response) -> float:
    """``−10 log₁₀(1 − cos)`` between the features, in dB, as a mean over the images."""
    cosines = F.cosine_similarity(first.features.double(), second.features.double())
    return (-10 * (1 - cosines).log10()).mean().item()


def agreement(first: Response, second: Response) -> float | None:
    """The share of images that get the same top class."""
    if first.classes is None or second.classes is None:
        return None
    return (first.classes == second.classes).float().mean().item()
