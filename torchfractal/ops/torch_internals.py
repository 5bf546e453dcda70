"""All that the package takes from beyond PyTorch's documented interface.

A release of PyTorch may drop any of it. That costs only the feature that each name here serves.
"""

import pkgutil
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor


def _find(name: str, otherwise: Any = None) -> Any:
    """``module:attribute``, if it exists."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return otherwise


# For calls inside ``torch.func``, where every tensor is a wrapper with no memory of its own.
is_transformed: Callable[[], bool] = _find("torch._C:_are_functorch_transforms_active", lambda: False)
outside_transforms: Callable[[], AbstractContextManager[Any]] = _find(
    "torch._functorch.pyfunctorch:temporarily_clear_interpreter_stack", nullcontext
)
_interpreters = _find("torch._C._functorch:get_interpreter_stack", lambda: None)

# For refusing ``torch.export`` by name, and for keeping its stand-ins out of the constant tables.
is_fake: Callable[[object], bool] = _find(
    "torch._subclasses.fake_tensor:is_fake", lambda value: type(value).__name__ == "FakeTensor"
)

_convolution = _find("torch:_convolution")
_mkldnn_convolution = _find("torch:mkldnn_convolution")


def is_cuda_forked() -> bool:
    """For a clearer error than PyTorch's own."""
    return _find("torch.cuda:_is_in_bad_fork", lambda: False)()


def transforms() -> list[str]:
    """Those of ``torch.func`` that this runs under, such as ``"Vmap"``, so that they are refused by name."""
    try:
        return [interpreter.key().name for interpreter in _interpreters() or ()]
    except AttributeError:
        return []


def is_compiler_loaded() -> bool:
    """False if nothing can be under ``torch.compile``, whose import takes seconds."""
    return "torch._dynamo" in sys.modules


def mark_constant(function: Callable[..., Any]) -> None:
    """``torch.compiler.assume_constant_result``, without importing the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]


def cudnn_without_tf32(features: Tensor, kernel: Tensor, bias: Tensor | None, padding: int) -> Tensor | None:
    """``conv2d`` in real float32, which is faster than the float64 that must do if this gives None."""
    if _convolution is None:
        return None
    cudnn: Any = torch.backends.cudnn
    try:
        return _convolution(
            features,
            kernel,
            bias,
            stride=(1, 1),
            padding=(padding, padding),
            dilation=(1, 1),
            transposed=False,
            output_padding=(0, 0),
            groups=1,
            benchmark=cudnn.benchmark,
            deterministic=cudnn.deterministic or torch.are_deterministic_algorithms_enabled(),
            cudnn_enabled=cudnn.enabled,
            allow_tf32=False,
        )
    except TypeError:  # Its arguments have changed.
        return None


def onednn(features: Tensor, kernel: Tensor, bias: Tensor | None, padding: int) -> Tensor | None:
    """``conv2d`` on the CPU, which left to itself rounds a small image differently alone and in a batch."""
    mkldnn: Any = torch.backends.mkldnn
    if _mkldnn_convolution and features.dtype == torch.float32 and mkldnn.is_available() and mkldnn.enabled:
        return _mkldnn_convolution(features, kernel, bias, (padding, padding), (1, 1), (1, 1), 1)
    return None
