"""Real float32 arithmetic, whatever the caller has switched on.

TF32 and bfloat16 are too coarse to rank matches. PyTorch's switches for them are shared by all threads, so
nothing here sets one: while one is on, products are taken in float64, which none of them affects.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfractal.kernels import processors
from torchfractal.ops import torch_internals

_backends: Any = torch.backends
_FULL = "ieee", "none"
_UNCHANGED = nullcontext()


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Suspend this thread's autocast. Products must also go through ``matmul`` or ``convolve``."""
    kind = device.type
    casting = (kind == "cpu" or torch.amp.is_autocast_available(kind)) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if casting else _UNCHANGED


def matmul(first: Tensor, second: Tensor, out: Tensor | None = None) -> Tensor:
    """``first @ second``."""
    switch = _backends.cuda.matmul if first.is_cuda else _backends.mkldnn.matmul
    if (product := _unless_coarse(switch, first, lambda: torch.matmul(first, second, out=out))) is not None:
        return product
    product = first.double() @ second.double()
    return product.float() if out is None else out.copy_(product)


def deciding_matmul(first: Tensor, second: Tensor) -> Tensor:
    """``first @ second`` for products that decide ties. On the CPU it is summed in float64 and rounded once.

    Float32 sums depend on the processor's BLAS, and differ from those that ``matmul`` gives under a switch.
    """
    return (first.double() @ second.double()).to(first.dtype) if first.is_cpu else matmul(first, second)


def convolve(features: Tensor, kernel: Tensor, padding: int, bias: Tensor | None = None) -> Tensor:
    """``conv2d``, with a result that does not depend on the batch on the CPU."""
    arguments = features, kernel, bias, padding

    def in_float32() -> Tensor:
        result = torch_internals.onednn(*arguments) if features.is_cpu else None
        return F.conv2d(features, kernel, bias, padding=padding) if result is None else result

    if features.is_cuda:  # cuDNN uses TF32 by default.
        result = torch_internals.cudnn_without_tf32(*arguments)
    else:
        result = _unless_coarse(_backends.mkldnn.conv, features, in_float32)
    if result is None:
        result = F.conv2d(
            features.double(), kernel.double(), bias if bias is None else bias.double(), 1, padding
        )
    return result.to(features.dtype)


def _unless_coarse(switch: Any, operand: Tensor, work: Callable[[], Tensor]) -> Tensor | None:
    """``work()``, or None if ``switch`` was on before it, or another thread turned it on meanwhile."""
    if _is_coarse(switch, operand):
        return None
    result = work()
    return None if _is_coarse(switch, operand) else result


def _is_coarse(switch: Any, operand: Tensor) -> bool:
    if switch.fp32_precision in _FULL or operand.dtype != torch.float32:
        return False
    if operand.is_cpu:  # Many programs allow TF32 for their GPU's sake, and few processors have it.
        return switch.fp32_precision != "tf32" or processors.may_have_tf32()
    # The switches reach no other device. An Intel GPU without float64 has to make do with TF32.
    return operand.is_cuda or (operand.is_xpu and _has_float64(operand.device))


def _has_float64(device: torch.device) -> bool:
    return torch.xpu.get_device_properties(device).has_fp64
