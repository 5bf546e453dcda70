"""How alike a model finds two sets of images: the fidelity of its features, and its top classes."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torchvision.transforms import v2

Model = Callable[[Tensor], Any]
Transform = Callable[[Tensor], Tensor]  # from a uint8 image [3, H, W] to one of a model's inputs

MEAN, DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # of ImageNet's colours

_BATCH = 8
MOST_DB = 60  # Identical images would have an infinite fidelity, and decide the mean alone.
_OUTPUT_NAMES = "logits", "image_embeds", "pooler_output", "last_hidden_state"  # of Hugging Face's models


class Response(NamedTuple):
    """What a model makes of some images."""

    features: Tensor  # [N, D]
    classes: Tensor | None = None  # [N], if the model is a classifier

    def fidelity(self, original: "Response") -> float:
        """``−10 log₁₀(1 − cos)`` between these features and the originals', as a mean over the images."""
        distances = 1 - F.cosine_similarity(self.features.double(), original.features.double())
        distances[(self.features == original.features).all(1)] = 0
        return (-10 * distances.clamp(min=10 ** (-MOST_DB / 10)).log10()).mean().item()

    def agreement(self, original: "Response") -> float | None:
        """The share of the images whose top class is that of the original."""
        if self.classes is None or original.classes is None:
            return None
        return (self.classes == original.classes).double().mean().item()


def centre_transform(
    side: int | Sequence[int] = 224,
    resize: int | Sequence[int] = 256,
    interpolation: str = "bilinear",
    mean: Sequence[float] = MEAN,
    deviation: Sequence[float] = DEVIATION,
) -> Transform:
    """The usual preprocessing for validation, by default ImageNet's."""
    resizing = v2.Resize(resize, v2.InterpolationMode(interpolation))
    return v2.Compose(
        [resizing, v2.CenterCrop(side), v2.ToDtype(torch.float32, scale=True), v2.Normalize(mean, deviation)]
    )


def transform_for(model: Model) -> Transform:
    """The preprocessing that a timm model states, and for any other model ImageNet's."""
    if not (stated := getattr(_module_of(model), "pretrained_cfg", None)):
        return centre_transform()
    sides = stated["input_size"][1:]
    enlarged = [int(side / stated["crop_pct"]) for side in sides]
    resize = enlarged if stated.get("crop_mode") == "squash" else max(enlarged)
    return centre_transform(sides, resize, stated["interpolation"], stated["mean"], stated["std"])


def response(model: Model, inputs: Iterable[Tensor], device: torch.device | None = None) -> Response:
    """Run a model on preprocessed images, a batch at a time, and by default where its parameters are."""
    module = _module_of(model)
    parameter = None if module is None else next(module.parameters(), None)
    remaining, parts = iter(inputs), []
    with torch.no_grad(), _evaluating(module):
        while images := list(islice(remaining, _BATCH)):
            batch = torch.stack(images)
            if parameter is not None and batch.is_floating_point():
                batch = batch.to(parameter.device, parameter.dtype)
            parts.append(_response_to(model, batch.to(device or batch.device)))
    features, classes = zip(*parts, strict=True)
    return Response(
        torch.cat(features), None if any(part is None for part in classes) else torch.cat(classes)
    )


def _module_of(model: Model) -> torch.nn.Module | None:
    """The module that a model is, or is a method of, as ``forward_features`` is."""
    owner = getattr(model, "__self__", model)
    return owner if isinstance(owner, torch.nn.Module) else None


@contextmanager
def _evaluating(model: torch.nn.Module | None) -> Iterator[None]:
    """Switch off dropout and the updates of batch norms, and leave each module as it was."""
    modules = [] if model is None else list(model.modules())
    were_training = [module.training for module in modules]
    try:
        for module in modules:
            module.training = False
        yield
    finally:
        for module, was_training in zip(modules, were_training, strict=True):
            module.training = was_training


class _LastLinear(TorchFunctionMode):
    """Notes what goes into and comes out of the last linear layer that this thread runs.

    It also stops a batch norm that ``_evaluating`` could not reach, before its statistics are changed.
    """

    input: Tensor | None = None
    output: Tensor | None = None

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is F.batch_norm and kwargs and kwargs.get("training") and args[1] is not None:
            raise ValueError("the model runs a batch norm in training mode; call eval() on its modules first")
        result = function(*args, **kwargs or {})
        if function is F.linear and args:
            self.input, self.output = args[0], result
        return result


def _response_to(model: Model, batch: Tensor) -> Response:
    """A model that ends in a linear layer is a classifier, whose features are what that layer takes."""
    with _LastLinear() as last:
        output = _first_tensor(model(batch))
    if output.ndim == 0 or len(output) != len(batch) or output[0].numel() < 2:
        raise ValueError(
            f"the model must give at least two numbers for each image, got {tuple(output.shape)} for a batch "
            f"of {len(batch)}; return its features or its logits"
        )
    if not output.isfinite().all():
        raise ValueError("the model's output holds NaN or infinite values; check its weights and transform")
    if output is last.output and output.ndim == 2 and last.input is not None:
        return Response(last.input.float().cpu(), output.argmax(1).cpu())
    return Response(output.reshape(len(output), -1).float().cpu())


def _first_tensor(output: Any) -> Tensor:
    if isinstance(output, Mapping):
        output = [output[name] for name in _OUTPUT_NAMES if name in output] or list(output.values())
    if isinstance(output, list | tuple) and output:
        return _first_tensor(output[0])
    if hasattr(output, "__array__"):
        return torch.as_tensor(output)
    raise TypeError(
        f"the model must return a tensor, or a tuple or dict of them, got {type(output).__name__}"
    )
