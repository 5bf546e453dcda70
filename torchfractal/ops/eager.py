"""Running the coder beside ``torch.compile`` and ``torch.func``, neither of which can follow a search."""

import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchfractal.ops import torch_internals
from torchfractal.ops.torch_internals import is_transformed

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_REMEDIES = {
    "Vmap": ("vmap", "give it the whole batch, or loop over the images"),
    "Jvp": ("forward-mode differentiation", "use torch.func.grad, vjp or jacrev"),
    "Functionalize": ("functionalize", "call it outside that function"),
}


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """``torch.compiler.disable``, without the seconds that importing the compiler takes."""
    disabled: Callable[Arguments, Result] | None = None

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        nonlocal disabled
        if not torch_internals.is_compiler_loaded():
            return function(*args, **kwargs)
        if disabled is None:
            disabled = torch.compiler.disable(function)
        return disabled(*args, **kwargs)

    # The compiler warns once it has seen one code object in too many roles, so each wrapper gets its own.
    call.__code__ = call.__code__.replace()
    return functools.wraps(function)(call)


def eager_steps(steps: Iterator[Tensor]) -> Iterator[Tensor]:
    """``eager`` for a generator, whose work is done after the call that made it has returned."""
    advance = eager(lambda: next(steps, None))
    while (step := advance()) is not None:
        yield step


def not_traceable(name: str) -> RuntimeError:
    """The error for a module called ``name`` that is asked to become a graph."""
    return RuntimeError(
        f"{name} cannot be exported, traced or scripted, since its steps depend on the pixels; "
        "leave it out of that model, or use torch.compile without fullgraph"
    )


def refuse_export(name: str) -> None:
    """Raise under ``torch.export``. A strict export meets this only outside what is ``eager``."""
    if torch.compiler.is_exporting():
        raise not_traceable(name)


torch_internals.mark_constant(refuse_export)  # The compiler then calls it, and does not reword its error.


def refuse_tracing(name: str, inputs: Sequence[object]) -> None:
    """Raise if the module called ``name`` is being traced, or is under a transform that it cannot serve."""
    inputs = _leaves(inputs)
    if (
        torch.jit.is_tracing()  # type: ignore[attr-defined]
        or _is_in_make_fx()
        or any(isinstance(value, torch.fx.Proxy) or torch_internals.is_fake(value) for value in inputs)
    ):
        raise not_traceable(name)
    _refuse_transforms(name)
    if any(isinstance(value, Tensor) and unpack_dual(value).tangent is not None for value in inputs):
        raise _unsupported(name, "Jvp")


def _is_in_make_fx() -> bool:
    """Without importing its module, which is slow."""
    module: Any = sys.modules.get("torch.fx.experimental.proxy_tensor")
    return hasattr(module, "get_proxy_mode") and module.get_proxy_mode() is not None


def _refuse_transforms(name: str) -> None:
    for kind in torch_internals.transforms():
        if kind in _REMEDIES:
            raise _unsupported(name, kind)


def _unsupported(name: str, kind: str) -> RuntimeError:
    transform, remedy = _REMEDIES[kind]
    return RuntimeError(f"{name} does not support {transform}; {remedy}")


def untransformed(work: Callable[..., Result], *tensors: Tensor) -> Result:
    """``work(*tensors)`` without gradients, and on plain tensors even inside ``torch.func.grad``."""
    if not is_transformed():
        with torch.no_grad():
            return work(*tensors)
    results: list[Result] = []
    _Untransformed.apply(lambda *plain: results.append(work(*plain)), *tensors)
    return results[0]


def gradient_free(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a public function that gives no tensor: ``eager``, and ``untransformed`` too."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not is_transformed():
            return function(*args, **kwargs)
        leaves = _leaves((args, kwargs))
        if not any(isinstance(leaf, Tensor) and torch.func.debug_unwrap(leaf) is not leaf for leaf in leaves):
            with torch_internals.outside_transforms():  # The call is a constant, under any transform.
                return function(*args, **kwargs)
        _refuse_transforms(function.__name__)

        def on_plain(*plain: object) -> Result:
            plain_args, plain_kwargs = _refilled((args, kwargs), iter(plain))
            return function(*plain_args, **plain_kwargs)

        return untransformed(on_plain, *leaves)

    return eager(call)


def _leaves(nest: Any) -> list[Any]:
    """What lists, tuples and dicts hold, however they are nested."""
    if isinstance(nest, list | tuple | dict):
        parts = nest.values() if isinstance(nest, dict) else nest
        return [leaf for part in parts for leaf in _leaves(part)]
    return [nest]


def _refilled(nest: Any, leaves: Iterator[object]) -> Any:
    """``nest`` with other ``_leaves``."""
    if isinstance(nest, dict):
        return {key: _refilled(part, leaves) for key, part in nest.items()}
    if isinstance(nest, list | tuple):
        parts = [_refilled(part, leaves) for part in nest]
        return type(nest)(*parts) if hasattr(nest, "_fields") else type(nest)(parts)
    return next(leaves)


class _Untransformed(torch.autograd.Function):
    """``torch.func`` steps aside for a function's ``forward``, and hands it unwrapped tensors."""

    @staticmethod
    def forward(work: Callable[..., None], *tensors: Tensor) -> None:
        work(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass
