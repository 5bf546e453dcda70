"""The module paths of earlier releases, which their pickles and ``torch.save`` files name."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TypeVar

Class = TypeVar("Class", bound=type)

_NEW_PATHS = {
    f"torchfractal.{old}": f"torchfractal.{new}"
    for old, new in {
        "code": "codec.code",
        "decoding": "codec.decoding",
        "encoding": "codec.encoding",
        "errors": "_support.errors",
        "images.files": "io.files",
        "layer": "nn.layer",
        "ops.contest": "ops.matching.branch_and_bound",
        "ops.matching.exact": "ops.matching.exhaustive",
        "predictor": "models.predictor",
        "quantizers": "models.quantizers",
        "targets": "methods.target",
    }.items()
}
_OLD_PATHS = {new: old for old, new in _NEW_PATHS.items()}


def keep_old_paths() -> None:
    """Make importing an old path give the module that took its place."""
    sys.meta_path.append(_Forwarder())


def pickled_by_old_path(cls: Class) -> Class:
    """Let a class that moved keep its name in pickles.

    ``torch.load`` matches that name against the classes given to ``add_safe_globals``, so with a new one it
    would refuse the files of release 1.0.
    """
    old = _OLD_PATHS[cls.__module__]
    sys.modules[old], cls.__module__ = sys.modules[cls.__module__], old
    return cls


class _Forwarder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _NEW_PATHS else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_NEW_PATHS[module.__name__])
