"""Running the coder beside ``torch.compile`` and ``torch.func``, neither of which can follow a search."""

import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._C._functorch import TransformType, get_interpreter_stack, is_functorch_wrapped_tensor
from torch._compile import _disable_dynamo
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch._subclasses.fake_tensor import is_fake
from torch.autograd.forward_ad import unpack_dual
from torch.utils._pytree import tree_flatten, tree_unflatten

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_REMEDIES = {
    TransformType.Vmap: ("vmap", "give it the whole batch, or loop over the images"),
    TransformType.Jvp: ("forward-mode differentiation", "use torch.func.grad, vjp or jacrev"),
    TransformType.Functionalize: ("functionalize", "call it outside that function"),
}


def uncompiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """``torch.compiler.disable``, without the seconds that importing the compiler takes."""
    disabled = _disable_dynamo(function)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return (disabled if "torch._dynamo" in sys.modules else function)(*args, **kwargs)

    return call


def uncompiled_steps(steps: Iterator[Tensor]) -> Iterator[Tensor]:
    """``uncompiled`` for a generator, whose work is done after the call that made it has returned."""
    advance = uncompiled(lambda: next(steps, None))
    while (step := advance()) is not None:
        yield step


def not_traceable(name: str) -> RuntimeError:
    """The error for a module called ``name`` that is asked to become a graph."""
    return RuntimeError(
        f"{name} cannot be exported, traced or scripted, since its steps depend on the pixels; "
        "leave it out of that model, or use torch.compile without fullgraph"
    )


def refuse_export(name: str) -> None:
    """Raise under ``torch.export``. A strict export meets this only outside what is ``uncompiled``."""
    if torch.compiler.is_exporting():
        raise not_traceable(name)


# As ``torch.compiler.assume_constant_result`` would: the compiler calls it, and so its error is not reworded.
refuse_export._dynamo_marked_constant = True  # type: ignore[attr-defined]


def refuse_tracing(name: str, inputs: Sequence[object]) -> None:
    """Raise if the module called ``name`` is being traced, or is under a transform that it cannot serve."""
    if (
        torch.jit.is_tracing()  # type: ignore[attr-defined]
        or torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None
        or any(isinstance(value, torch.fx.Proxy) or is_fake(value) for value in inputs)
    ):
        raise not_traceable(name)
    _refuse_transforms(name)
    if any(isinstance(value, Tensor) and unpack_dual(value).tangent is not None for value in inputs):
        raise _unsupported(name, TransformType.Jvp)


def _refuse_transforms(name: str) -> None:
    for interpreter in get_interpreter_stack() or ():
        if interpreter.key() in _REMEDIES:
            raise _unsupported(name, interpreter.key())


def _unsupported(name: str, kind: TransformType) -> RuntimeError:
    transform, remedy = _REMEDIES[kind]
    return RuntimeError(f"{name} does not support {transform}; {remedy}")


def is_transformed() -> bool:
    """Whether this runs inside ``torch.func``, where every tensor is a wrapper with no memory of its own."""
    return torch._C._are_functorch_transforms_active()


def untransformed(work: Callable[..., Result], *tensors: Tensor) -> Result:
    """``work(*tensors)`` without gradients, and on plain tensors even inside ``torch.func.grad``."""
    if not is_transformed():
        with torch.no_grad():
            return work(*tensors)
    results: list[Result] = []
    _Untransformed.apply(lambda *plain: results.append(work(*plain)), *tensors)
    return results[0]


def gradient_free(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a public function that gives no tensor: ``uncompiled``, and ``untransformed`` too."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not is_transformed():
            return function(*args, **kwargs)
        leaves, nest = tree_flatten((args, kwargs))
        if not any(isinstance(leaf, Tensor) and is_functorch_wrapped_tensor(leaf) for leaf in leaves):
            with temporarily_clear_interpreter_stack():  # The call is a constant, under any transform.
                return function(*args, **kwargs)
        _refuse_transforms(function.__name__)

        def on_plain(*plain: object) -> Result:
            plain_args, plain_kwargs = tree_unflatten(plain, nest)
            return function(*plain_args, **plain_kwargs)

        return untransformed(on_plain, *leaves)

    return uncompiled(call)


class _Untransformed(torch.autograd.Function):
    """``torch.func`` steps aside for a function's ``forward``, and hands it unwrapped tensors."""

    @staticmethod
    def forward(work: Callable[..., None], *tensors: Tensor) -> None:
        work(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass
