"""All that the package takes from beyond Numba's documented interface.

A release of Numba may drop any of it. That costs only the feature that each function here names: at worst,
every process compiles for itself, as plain Numba does.
"""

import functools
import os
import pickle
import pkgutil
import threading
from collections.abc import Callable
from typing import Any, TypeAlias

Dispatcher: TypeAlias = Any  # what ``numba.njit`` makes of a function
Signature: TypeAlias = tuple[Any, ...]  # Numba's type of each argument


def _find(name: str) -> Any:
    """``module:attribute`` under ``numba.core``, or None."""
    try:
        return pkgutil.resolve_name(f"numba.core.{name}")
    except (ImportError, AttributeError):
        return None


compiler_lock = _find("compiler_lock:global_compiler_lock") or threading.RLock()

if hasattr(os, "register_at_fork"):
    # A child forked while another thread compiles would inherit a lock that nobody releases.
    os.register_at_fork(
        before=compiler_lock.acquire,
        after_in_parent=compiler_lock.release,
        after_in_child=compiler_lock.release,
    )


# Without Numba's runtime, passing an array to a helper costs no reference counting. No C calls a kernel.
OPTIONS: dict[str, bool] = {}
if _find("cpu:CPUTargetOptions._nrt"):
    OPTIONS["_nrt"] = False
if _find("cpu:CPUTargetOptions.no_cfunc_wrapper"):
    OPTIONS["no_cfunc_wrapper"] = True


def replace_compiling(kernel: Dispatcher, provide: Callable[[Dispatcher, Signature], None]) -> None:
    """For the cache and the compile pool: let ``provide`` find the code for arguments of a new type."""

    def compile(signature: Signature) -> Any:
        provide(kernel, signature)
        return kernel.get_overload(signature)

    if _find("dispatcher:Dispatcher.get_overload"):
        kernel.compile = compile


def dispatcher_without_jit(function: Callable[..., Any], options: dict[str, Any]) -> Dispatcher | None:
    """For ``NUMBA_DISABLE_JIT``: a dispatcher all the same, to run what another process has compiled."""
    kind = _find("registry:CPUDispatcher")
    return kind(function, targetoptions={"nopython": True, **options}) if kind and can_share() else None


@functools.cache
def can_share() -> bool:
    """Whether compiled code can pass between processes, which the cache and the compile pool need."""
    names = (
        "compiler:CompileResult._reduce",
        "compiler:CompileResult._rebuild",
        "cpu:CPUTargetOptions._nrt",  # Code that uses the runtime could not be loaded before it.
        "dispatcher:Dispatcher.add_overload",
        "dispatcher:Dispatcher.get_overload",
        "serialize:dumps",
    )
    return all(map(_find, names))


def dump(kernel: Dispatcher, signature: Signature) -> bytes | None:
    """What ``kernel`` was compiled to, as ``load`` takes it, or None if it cannot leave this process."""
    try:
        result = kernel.overloads[signature]
        with compiler_lock:
            return None if result.library.has_dynamic_globals else _find("serialize:dumps")(result._reduce())
    except Exception:
        return None


def load(kernel: Dispatcher, signature: Signature, code: bytes) -> bool:
    """Give ``kernel`` the code of a ``dump``, and say whether that worked."""
    try:
        parts = pickle.loads(code)
        with compiler_lock:
            if signature not in kernel.signatures:  # Another thread may have been quicker.
                kernel.add_overload(_find("compiler:CompileResult._rebuild")(kernel.targetctx, *parts))
    except Exception:
        return False
    return True


def optimise_only(kernel: Dispatcher) -> None:
    """To compile a third faster: optimise this kernel once, with its helpers linked in as they are.

    Numba otherwise optimises each helper three times over and makes machine code of it, and all that again
    within each caller. Afterwards no compiled code can run, so only a compile server may call this.
    """
    if (libraries := _libraries()) is not None:
        linked, optimised = libraries
        kernel.targetctx.refresh()  # compiles Numba's runtime, whose functions need addresses
        codegen, name = kernel.targetctx.codegen(), kernel.py_func.__qualname__
        codegen.create_library = lambda title: (optimised if title == name else linked)(codegen, title)
        codegen.set_env = lambda *_: None


@functools.cache
def _libraries() -> tuple[type, type] | None:
    """A kind of library that is only ever linked into others, and one that is optimised once."""
    names = (
        "base:BaseContext.refresh",
        "codegen:JITCPUCodegen._module_pass_manager",
        "codegen:JITCPUCodegen.set_env",
        "codegen:JITCodeLibrary",
        "codegen:JITCodeLibrary._finalize_dynamic_globals",
        "codegen:JITCodeLibrary._finalize_final_module",
        "codegen:JITCodeLibrary._optimize_final_module",
        "codegen:JITCodeLibrary._optimize_functions",
    )
    if not all(map(_find, names)):
        return None

    class Optimised(_find("codegen:JITCodeLibrary")):  # type: ignore[misc]
        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._final_module.data_layout

        def _optimize_final_module(self) -> None:
            passes, builder = self.codegen._module_pass_manager()
            passes.run(self._final_module, builder)

    class Linked(Optimised):
        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalize_dynamic_globals()
            self._finalized = True

    return Linked, Optimised


def check_bounds(context: Any, builder: Any, index: Any, count: Any) -> None:
    """For ``NUMBA_BOUNDSCHECK``: write the instructions that raise unless ``0 <= index < count``."""
    if (check := _find("cgutils:do_boundscheck")) is None:
        raise RuntimeError("this Numba cannot check the bounds of vectors; unset NUMBA_BOUNDSCHECK")
    check(context, builder, index, count)


@functools.cache
def avoid_repeated_work(typing_context: Any) -> None:
    """To compile a quarter faster. It changes Numba itself, so only a compile server may call this."""
    # Numba compiles a helper for each set of options that its callers have, though it inherits only these.
    inherited = "nrt", "fastmath", "error_model", "boundscheck"
    if (flags := _find("compiler:Flags")) and all(hasattr(flags, name) for name in ("values", *inherited)):
        flags.values = lambda self: {name: getattr(self, name) for name in inherited}

    # It types each call anew in every round of inference, by trying all that the function could be.
    if _find("typing.context:BaseContext.resolve_function_type"):
        resolve = typing_context.resolve_function_type
        remembered = functools.cache(lambda function, arguments: resolve(function, arguments, {}))

        def resolve_once(function: Any, arguments: Any, keywords: Any) -> Any:
            if keywords or isinstance(function, str):  # A name comes with values, which may have no hash.
                return resolve(function, arguments, keywords)
            return remembered(function, tuple(arguments))

        typing_context.resolve_function_type = resolve_once
