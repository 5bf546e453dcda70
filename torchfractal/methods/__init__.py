"""The coders. Each is a frozen dataclass of settings, passed to ``encode`` as it is or by name."""

from dataclasses import replace
from typing import Any

from torchfractal._settings import owners_of
from torchfractal.methods.adaptive import Adaptive
from torchfractal.methods.base import Method
from torchfractal.methods.correlation import SpatialCorrelation, TextureCorrelation
from torchfractal.methods.jacquin import Jacquin
from torchfractal.methods.julia import JuliaDictionary
from torchfractal.methods.quadtree import Quadtree

__all__ = [
    "Adaptive",
    "Jacquin",
    "JuliaDictionary",
    "Method",
    "Quadtree",
    "SpatialCorrelation",
    "TextureCorrelation",
]

DEFAULT = Adaptive

_ALL: list[type[Method[Any]]] = [globals()[name] for name in __all__ if name != "Method"]
BY_NAME = {method.name: method for method in _ALL}
BY_TAG = {method.tag: method for method in _ALL}


def resolve(method: Method[Any] | str | None, **settings: Any) -> Method[Any]:
    """The method that a caller means, with those of the ``settings`` that are not None."""
    given = {name: value for name, value in settings.items() if value is not None}
    if given and isinstance(method, Adaptive):
        arguments = ", ".join(f"{name}={value!r}" for name, value in given.items())
        raise ValueError(
            f"{' and '.join(given)} cannot be given beside an Adaptive object, which has its own; "
            f"write Adaptive({arguments}), or leave the method out"
        )
    return with_settings(_named(method), given)


def _named(method: Method[Any] | str | None) -> Method[Any]:
    """A method as it is, the one of that name with its default settings, or for None the default one."""
    if method is None:
        return DEFAULT()
    if isinstance(method, Method):
        return method
    if isinstance(method, str):
        if method.lower() not in BY_NAME:
            raise ValueError(f"unknown method {method!r}; choose from {', '.join(BY_NAME)}")
        return BY_NAME[method.lower()]()
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance: write {method.__name__}(), with the brackets")
    raise TypeError(f"method must come from torchfractal.methods or be one's name, got {method!r}")


def with_settings(method: Method[Any], settings: dict[str, Any]) -> Method[Any]:
    """The method with these settings changed. One that it lacks is an error that says who has it."""
    for name in settings:
        if method.name not in (owners := owners_of(name)):
            raise ValueError(
                f"{name} applies to the {' or '.join(owners)} method only; leave it out for {method.name}"
            )
    return replace(method, **settings) if settings else method
