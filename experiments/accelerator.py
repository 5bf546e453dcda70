"""A stand-in for a GPU: tensors that hold real numbers, but follow the rules of another device.

It also counts what a real one would be asked to do.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch._ops import HigherOrderOperator
from torch.func import debug_unwrap
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchfractal.io.inputs import resolve_device

# The one other device that every build of PyTorch can name.
DEVICE = torch.device("meta")

aten = torch.ops.aten
_MATMULS = {aten.mm, aten.bmm, aten.addmm, aten.baddbmm, aten.mv, aten.dot, aten.convolution}
_INDEXING = {aten.index, aten.index_put, aten.index_put_}
# The host must wait for these, to learn a value or the size of the result.
_WAITING = {
    aten.nonzero,
    aten.masked_select,
    aten.equal,
    aten._local_scalar_dense,
    aten._unique2,
    aten.bincount,
}
_FREE = {aten.empty, aten.empty_like, aten.new_empty, aten.empty_strided, aten._unsafe_view}
# Under ``use_deterministic_algorithms``, CUDA raises for these.
_NONDETERMINISTIC = {
    aten.upsample_bicubic2d_backward,
    aten._upsample_bilinear2d_aa_backward,
    aten._adaptive_avg_pool2d_backward,
}
_SHARED_BYTES = 48 << 10

requests = Counter[str]()  # "launches" of kernels, "syncs" of the host, and "copies" to the device


class Remote(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    held: Tensor

    def __new__(cls, held: Tensor) -> "Remote":
        if _is_lacking(held.dtype):
            raise RuntimeError(f"the accelerator has no {held.dtype}")
        if torch.is_inference_mode_enabled() and not held.is_inference():  # a view of an older tensor
            with torch.inference_mode(False):
                return cls(held)
        self = cls._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        return _run(func, args, kwargs or {})

    def tolist(self) -> Any:
        requests["syncs"] += 1
        return self.held.tolist()

    def numpy(self, *, force: bool = False) -> Any:
        raise RuntimeError("copy the tensor to the CPU before calling numpy()")


def _run(func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    op = func.overloadpacket
    if op is aten.to:  # Inference mode leaves this whole, where it is otherwise a ``_to_copy``.
        with _Kernels():
            return func.decompose(*args, **kwargs)
    tensors: list[Tensor] = []

    def held(tensor: Tensor) -> Tensor:
        tensors.append(tensor)
        return tensor.held if isinstance(tensor, Remote) else tensor

    held_args, held_kwargs = _mapped(held, args), {key: _mapped(held, kwargs[key]) for key in kwargs}
    remote = was_remote = any(isinstance(tensor, Remote) for tensor in tensors)
    local = [tensor for tensor in tensors if tensor.ndim and not isinstance(tensor, Remote)]
    # As on CUDA, copies, scalars and the indices of a remote tensor may come from the CPU.
    may_mix = op is aten.copy_ or (op in _INDEXING and isinstance(args[0], Remote))
    if remote and not may_mix and local:
        raise RuntimeError(f"{func} mixes devices")
    if remote and (lack := _lack(op, args)):
        raise RuntimeError(f"the accelerator has no {lack}")
    if remote and _is_lacking(kwargs.get("dtype")):  # even on the way to the CPU
        raise RuntimeError(f"the accelerator has no {kwargs['dtype']}")
    if kwargs.get("device") is not None:
        remote, held_kwargs["device"] = kwargs["device"] == DEVICE, torch.device("cpu")

    masked = op in _INDEXING and any(index is not None and index.dtype == torch.bool for index in args[1])
    requests["syncs"] += was_remote and (op in _WAITING or masked or not remote)
    requests["copies"] += remote and (op is aten._to_copy or may_mix) and len(local)
    requests["launches"] += remote and not (func.is_view or op in _FREE)

    result = func(*held_args, **held_kwargs)
    if args and func._schema.is_mutable and result is held_args[0]:
        return args[0]
    return _mapped(Remote, result) if remote else result


def _mapped(convert: Callable[[Tensor], Tensor], value: Any) -> Any:
    """An op's arguments or results with each tensor converted. PyTorch's ``tree_map`` is much slower."""
    if isinstance(value, list | tuple):
        return type(value)([_mapped(convert, item) for item in value])
    return convert(value) if isinstance(value, Tensor) else value


def _is_lacking(dtype: torch.dtype | None) -> bool:
    """Whether MPS lacks this type, as it does floats of 64 bits and of 8."""
    is_float8 = dtype is not None and dtype.is_floating_point and dtype.itemsize == 1
    return is_float8 or dtype in (torch.float64, torch.complex128)


def _lack(op: Any, args: Any) -> str | None:
    """What CUDA or MPS would need for this op, and does not have."""
    if op in _MATMULS and not args[0].is_floating_point():
        return "integer matmul"
    # MPS lacks these two in the oldest PyTorch that is supported.
    if op in (aten.scatter_reduce, aten.scatter_reduce_) and args[0].dtype == torch.int64:
        return "scatter_reduce for int64"
    if op is aten._upsample_bicubic2d_aa_backward:
        return "backward pass for antialiased bicubic"
    if op in _NONDETERMINISTIC and torch.are_deterministic_algorithms_enabled():
        return f"deterministic {op.__name__}"
    if op is aten._adaptive_avg_pool2d and any(max(pair) % min(pair) for pair in _sides(args)):  # MPS
        return "adaptive pooling to sizes that do not divide"
    if op is aten._upsample_bicubic2d_aa:
        # CUDA keeps the weights of a block of threads, and a buffer, in shared memory.
        tall, wide = (1 + 2 * math.ceil(2 * max(old / new, 1)) for old, new in _sides(args))
        if 4 * (32 * wide + 33 * tall) > _SHARED_BYTES:
            return "shared memory for so large a reduction"
    return None


def _sides(args: Any) -> list[tuple[int, int]]:
    """The old and new height, and the old and new width."""
    return list(zip(args[0].shape[-2:], args[1], strict=True))


class _Kernels(TorchDispatchMode):
    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _run(func, args, kwargs or {})


class _Literals(TorchFunctionMode):
    """PyTorch drops Python data bound for the meta device before dispatch, so route it through the CPU."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if isinstance(func, HigherOrderOperator):  # It calls its arguments with this mode switched off.
            args = [_with_literals()(arg) if isinstance(arg, FunctionType) else arg for arg in args]
        # Under ``torch.func.grad`` every tensor comes in a wrapper, which has no storage.
        if func is Tensor.new_tensor and isinstance(like := debug_unwrap(args[0]), Remote):
            requests["copies"] += 1
            return Remote(debug_unwrap(like.held.new_tensor(*args[1:], **kwargs)))
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            requests["copies"] += 1
            return Remote(debug_unwrap(func(*args, **{**kwargs, "device": "cpu"})))
        if func is Tensor.__setitem__ and isinstance(args[2], int | float):
            args = (*args[:2], torch.tensor(args[2], dtype=args[0].dtype))
        return func(*args, **kwargs)


@contextmanager
def _with_literals() -> Iterator[None]:
    """``_Literals`` as a context that can also decorate a function."""
    with _Literals():
        yield


@contextmanager
def accelerator() -> Iterator[torch.device]:
    """The device, with its ``requests`` set to zero."""
    requests.clear()
    # A device is accepted by name only if PyTorch has a module that counts such devices.
    with mock.patch.object(torch, DEVICE.type, torch.cpu, create=True), _Literals(), _Kernels():
        yield DEVICE


@contextmanager
def named_device(name: str) -> Iterator[torch.device]:
    """The device of a ``--device`` option: ``simulated``, or a torch device. An absent one is a ValueError.

    It has the index that its tensors report, which ``torch.device("cuda")`` lacks.
    """
    if name == "simulated":
        with accelerator() as device:
            yield device
    else:
        yield torch.empty(0, device=resolve_device(name, torch.device("cpu"))).device


def synchronise(device: torch.device) -> None:
    """Wait until the device has done all the work that it was given."""
    if device.type not in ("cpu", DEVICE.type):
        torch.accelerator.synchronize(device)
