"""The package's exception, its warnings, and the checks that settings share."""

import inspect
import math
import warnings
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

from torchfractal._support.moved import pickled_by_old_path

_BETWEEN = ("torchfractal", "torch", "contextlib", "functools")


@pickled_by_old_path
class FormatError(ValueError):
    """The bytes are not a whole, undamaged file that this version can read."""


class LossWarning(UserWarning):
    """Bands, depth, frames or sample values of the source are not kept.

    Its message gives the cause and a remedy, and reads as an error too, since a caller may raise it.
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's own line, however many frames of this package and of torch lie between."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_integer(name: str, value: object, low: int, high: int) -> int:
    """Return ``value`` as an int, or raise unless it is a whole number from ``low`` to ``high``."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, (int, Integral)):
        raise TypeError(f"{name} must be an integer from {low} to {high}, got {value!r}")
    if not low <= int(value) <= high:
        raise ValueError(f"{name} must be from {low} to {high}, got {value}")
    return int(value)


def check_number(name: str, value: object, low: float = 0.0, high: float = math.inf) -> float:
    """Return ``value`` as a float, or raise unless it is finite and from ``low`` to ``high``."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, (int, float, Real)):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not (math.isfinite(value) and low <= float(value) <= high):
        span = f"from {low:g} to {high:g}" if math.isfinite(high) else f"finite and at least {low:g}"
        raise ValueError(f"{name} must be {span}, got {value}")
    return float(value)


def check_flag(name: str, value: object) -> bool:
    """Return ``value``, or raise unless it is True or False."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value


def check_choice(name: str, value: object, choices: Sequence[str]) -> str:
    """Return the one of ``choices`` that ``value`` names, whatever joins its words, or raise."""
    listed = ", ".join(map(repr, choices))
    if not isinstance(value, str):
        raise TypeError(f"{name} must be one of {listed}, got {value!r}")
    for choice in choices:
        if value.replace("_", "-") in (choice, choice.replace("-", "")):
            return choice
    raise ValueError(f"unknown {name} {value!r}; choose from {listed}")


def _scalar(value: Any) -> object:
    """A tensor or an array with no dimensions, as ``torch.randint(20, 80, ())`` gives, is its number."""
    return value.item() if getattr(value, "ndim", None) == 0 else value
