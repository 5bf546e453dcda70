"""The signature of every kernel, and the tasks that need it, so that it can be compiled before its call.

``python -m experiments.signatures`` records them in ``signatures.json``. A type is written as ``"int64"``,
``"float32[:,:]"``, ``"const uint8[:]"`` or, for records, ``"module:DTYPE[:]"``. A list is a tuple, and
``{"module:Class": [...]}`` a named one.
"""

import functools
import json
import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

from torchfractal.kernels.numba_internals import Dispatcher, Signature

PATH = Path(__file__).with_name("signatures.json")


def name_of(function: Callable[..., Any]) -> str:
    return f"{function.__module__}:{function.__qualname__}"


def names(task: str | None = None) -> list[str]:
    """The kernels that ``task`` needs, or all."""
    return [name for name, entry in _recorded().items() if task is None or task in entry["tasks"]]


def needed_with(name: str) -> list[str]:
    """The kernels that every task with this one needs. A general kernel says nothing of its caller's task."""
    tasks = set(_recorded()[name]["tasks"]) if name in _recorded() else set()
    if not tasks or name.startswith(f"{__package__}."):
        return []
    return [other for other, entry in _recorded().items() if tasks.issubset(entry["tasks"])]


def find(name: str) -> tuple[Dispatcher, Signature]:
    """A kernel, which this imports, and its recorded signature."""
    return pkgutil.resolve_name(name), parse(_recorded()[name]["arguments"])


def parse(arguments: list[Any]) -> Signature:
    return tuple(numba.typeof(_example(argument)) for argument in arguments)


def _example(written: Any) -> Any:
    """A value of this type."""
    if isinstance(written, list):
        return tuple(map(_example, written))
    if isinstance(written, dict):
        ((kind, fields),) = written.items()
        return pkgutil.resolve_name(kind)(*map(_example, fields))
    element, is_array, axes = written.removeprefix("const ").partition("[")
    array = np.zeros((1,) * axes.count(":"), pkgutil.resolve_name(element) if ":" in element else element)
    array.flags.writeable = not written.startswith("const ")
    return array if is_array else array[()]


@functools.cache
def _recorded() -> dict[str, dict[str, Any]]:
    return json.loads(PATH.read_text("utf-8"))
