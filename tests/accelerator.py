"""A stand-in for a GPU: tensors that hold real numbers, but follow the rules of another device."""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

# The one other device that every build of PyTorch can name.
DEVICE = torch.device("meta")

aten = torch.ops.aten
MATMULS = {aten.mm, aten.bmm, aten.addmm, aten.baddbmm, aten.mv, aten.dot, aten.convolution}
INDEXING = {aten.index, aten.index_put, aten.index_put_}


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if held.dtype == torch.float64:
            raise RuntimeError("the accelerator has no float64")
        self = cls._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})

    def tolist(self):
        return self.held.tolist()

    def numpy(self):
        raise RuntimeError("copy the tensor to the CPU before calling numpy()")


def _run(func, args, kwargs):
    op = func.overloadpacket
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    remote = any(isinstance(tensor, Remote) for tensor in tensors)
    # As on CUDA, copies, scalars and the indices of a remote tensor may come from the CPU.
    may_mix = op is aten.copy_ or (op in INDEXING and isinstance(args[0], Remote))
    if remote and not may_mix and any(t.ndim and not isinstance(t, Remote) for t in tensors):
        raise RuntimeError(f"{func} mixes devices")
    if remote and op in MATMULS and not args[0].is_floating_point():
        raise RuntimeError("the accelerator has no integer matmul")
    if kwargs.get("device") is not None:
        remote, kwargs = kwargs["device"] == DEVICE, {**kwargs, "device": torch.device("cpu")}
    held_args, held_kwargs = tree_map_only(Remote, lambda tensor: tensor.held, (args, kwargs))
    result = func(*held_args, **held_kwargs)
    if args and func._schema.is_mutable and result is held_args[0]:
        return args[0]
    return tree_map_only(torch.Tensor, Remote, result) if remote else result


class _Kernels(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


class _Literals(TorchFunctionMode):
    """PyTorch drops Python data bound for the meta device before dispatch, so route it through the CPU."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor and isinstance(args[0], Remote):
            return Remote(args[0].held.new_tensor(*args[1:], **kwargs))
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return Remote(func(*args, **{**kwargs, "device": "cpu"}))
        if func is torch.Tensor.__setitem__ and isinstance(args[2], int | float):
            args = (*args[:2], torch.tensor(args[2], dtype=args[0].dtype))
        return func(*args, **kwargs)


@contextmanager
def accelerator():
    with _Literals(), _Kernels():
        yield DEVICE
