"""When a compiled kernel stands in for an op's tensor code, and how much work a device takes at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfractal._support.cancellation import check_cancelled
from torchfractal.kernels.jit import Strided
from torchfractal.ops.torch_internals import is_transformed

_kernels_allowed = ContextVar("torchfractal_kernels", default=True)

# An accelerator's chunks are this many times a CPU's for each GiB of its memory, up to a limit that already
# keeps every core busy. A CPU's largest chunks take about 16 MB with their temporaries, so that is an eighth.
_CHUNKS_PER_GIB, _MOST_CHUNKS = 8, 64
# Encoding holds about 100 bytes a sample, so this is another fifth.
_SAMPLES_PER_GIB = 1 << 21


def compilable(*tensors: Tensor) -> bool:
    """Whether a kernel can take these: plain CPU tensors that need no gradients, with floats of 32 bits."""
    if torch.compiler.is_dynamo_compiling() or is_transformed():
        return False
    needs_gradients = torch.is_grad_enabled()
    for tensor in tensors:
        if type(tensor) is not Tensor or not tensor.is_cpu or (needs_gradients and tensor.requires_grad):
            return False
        if tensor.dtype is not torch.float32 and tensor.is_floating_point():
            return False
    return _kernels_allowed.get()


@contextmanager
def without_kernels() -> Iterator[None]:
    """Run the tensor code on the CPU too, to compare the two."""
    token = _kernels_allowed.set(False)
    try:
        yield
    finally:
        _kernels_allowed.reset(token)


def compiled(function: Callable[..., Any], *arguments: object) -> Any:
    """Call a function of ``kernels`` with arrays for tensors, and return tensors for its arrays.

    Contiguous tensors share their memory with it.
    """
    check_cancelled()
    result = function(*[array_of(value) if isinstance(value, Tensor) else value for value in arguments])
    if isinstance(result, tuple):
        return tuple(map(torch.from_numpy, result))
    return None if result is None else torch.from_numpy(result)


def array_of(tensor: Tensor) -> np.ndarray[Any, Any]:
    """A CPU tensor as a contiguous array."""
    return (tensor.detach() if tensor.requires_grad else tensor).contiguous().numpy()


def strided(planes: Tensor) -> Strided:
    """CPU planes ``[P, H, W]`` in their memory, which is copied only if a row's pixels lie apart."""
    if planes.is_contiguous():
        count, height, width = planes.shape
        return Strided(array_of(planes).ravel(), count, height, width, height * width, width)
    planes = planes.detach() if planes.stride(2) == 1 else planes.detach().contiguous()
    (count, height, width), (plane_stride, row_stride, _) = planes.shape, planes.stride()
    span = (count - 1) * plane_stride + (height - 1) * row_stride + width
    return Strided(planes.as_strided((span,), (1,)).numpy(), count, height, width, plane_stride, row_stride)


def chunk(on_cpu: int, device: torch.device) -> int:
    """How much to work on at a time, given the amount that suits a CPU's cache."""
    if device.type == "cpu":
        return on_cpu
    return on_cpu * min(max(int(_CHUNKS_PER_GIB * _gibibytes(device)), 1), _MOST_CHUNKS)


def samples_at_once(on_cpu: int, device: torch.device) -> int:
    """How many samples (pixels × channels) to take through a whole coder together."""
    return on_cpu if device.type == "cpu" else max(on_cpu, int(_SAMPLES_PER_GIB * _gibibytes(device)))


def _gibibytes(device: torch.device) -> float:
    backend = getattr(torch, device.type, None)
    if hasattr(backend, "get_device_properties") and backend.is_available():  # type: ignore[union-attr]
        return backend.get_device_properties(device).total_memory / 2**30  # type: ignore[union-attr]
    if device.type == "mps":
        return torch.mps.recommended_max_memory() / 2**30
    return 8.0  # a modest card
