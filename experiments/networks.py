"""Pretrained networks, each with its preprocessing. They need ``pip install ".[benchmarks]"``."""

from collections.abc import Callable
from functools import cache

from torch import Tensor

from torchfractal.comparison import features
from torchfractal.comparison.features import Model, Response, Transform, centre_transform


def _timm(name: str) -> tuple[Model, Transform]:
    import timm

    return timm.create_model(name, pretrained=True), centre_transform()


def _dino(name: str) -> tuple[Model, Transform]:
    from transformers import AutoModel

    return AutoModel.from_pretrained(name), centre_transform()


def _vit(name: str) -> tuple[Model, Transform]:
    from transformers import AutoModelForImageClassification

    return AutoModelForImageClassification.from_pretrained(name), centre_transform(
        mean=[0.5], deviation=[0.5]
    )


NETWORKS: dict[str, Callable[[], tuple[Model, Transform]]] = {
    "ResNet-18": lambda: _timm("resnet18.a1_in1k"),
    "ResNet-50": lambda: _timm("resnet50.a1_in1k"),
    "DINOv2-S": lambda: _dino("facebook/dinov2-small"),
    "ViT-B": lambda: _vit("google/vit-base-patch16-224"),
}


@cache
def _loaded(name: str) -> tuple[Model, Transform]:
    return NETWORKS[name]()


def response(network: str, images: list[Tensor]) -> Response:
    """A network's response to uint8 ``[3, H, W]`` images, after ``Resize(256)`` and ``CenterCrop(224)``."""
    model, transform = _loaded(network)
    return features.response(model, map(transform, images))
