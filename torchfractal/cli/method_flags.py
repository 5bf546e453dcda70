"""The flags that choose a method and its settings.

A method's flags come from the fields of its settings. Quantizers are torch modules, so a table repeats their
arguments, and a test keeps it in step. A flag that is not given is not passed on.
"""

from __future__ import annotations

import argparse
import inspect
from collections.abc import Callable, Iterable
from dataclasses import Field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torchfractal
from torchfractal._settings import BY_NAME, METHOD_SETTINGS, owners_of
from torchfractal._support.messages import UsageError
from torchfractal.cli.streams import DASH, Input, parse_input

if TYPE_CHECKING:
    from torchfractal.methods import Method


class Flag(NamedTuple):
    """How one constructor argument is read from the command line."""

    parse: Callable[[str], object] | None  # None for a setting that is on unless --no-NAME is given
    help: str
    metavar: str = "N"
    has_both_forms: bool = False  # whether --NAME turns it on too, since other settings give its default


# For each method or quantizer, its constructor's arguments.
Arguments = dict[str, tuple[str, ...]]

QUANTIZER_SETTINGS: Arguments = {
    "mean-scale": ("scale_bits", "mean_bits", "max_scale", "min_scale"),
    "linear": ("scale_bits", "offset_bits", "max_scale", "max_offset"),
    "rotated": ("scale_bits", "offset_bits", "max_scale", "max_offset", "angle"),
}
QUANTIZER_CLASSES = {
    "mean-scale": "MeanScaleQuantizer",
    "linear": "LinearQuantizer",
    "rotated": "RotatedQuantizer",
}
_DEFAULT_QUANTIZER = "mean-scale"


def _name_or_model(text: str) -> str | Input:
    if text in QUANTIZER_SETTINGS:
        return text
    if text == DASH or text.lower().endswith(".json") or Path(text).is_file():
        return parse_input(text)
    names = ", ".join(QUANTIZER_SETTINGS)
    raise argparse.ArgumentTypeError(f"expected {names} or a fitted model's file, got {text!r}")


def _flag_of(setting: Field[Any]) -> Flag:
    text, allowed = setting.metadata["help"], setting.metadata["allowed"]
    return {
        "bool": Flag(None, text),
        "bool | None": Flag(None, text, has_both_forms=True),
        "int": Flag(int, text),
        "float": Flag(float, text),
        "str": Flag(str, text, f"{{{','.join(map(str, allowed))}}}"),
        "Quantizer | None": Flag(_name_or_model, text, f"{{{','.join(QUANTIZER_SETTINGS)},MODEL.json}}"),
    }[str(setting.type)]


_METHOD_FLAGS = {field.name: _flag_of(field) for kind in BY_NAME.values() for field in fields(kind)}
_QUANTIZER_FLAGS = {
    "scale_bits": Flag(int, "bits for a scale"),
    "mean_bits": Flag(int, "bits for a block's mean"),
    "offset_bits": Flag(int, "bits for an offset"),
    "max_scale": Flag(float, "largest scale"),
    "min_scale": Flag(float, "smallest scale"),
    "max_offset": Flag(float, "largest offset, in 8-bit levels"),
    "angle": Flag(float, "turn of the grid, in radians"),
}


def add_method_flags(
    parser: argparse.ArgumentParser, names: tuple[str, ...] = tuple(METHOD_SETTINGS)
) -> None:
    """Add ``--method``, and the settings of the methods in ``names`` and of every quantizer."""
    parser.add_argument(
        "--method",
        choices=names,
        help=f"the coder (default: the one that has the settings given, or {names[0]})",
    )
    chosen = {name: METHOD_SETTINGS[name] for name in names}
    for title, flags, table in (
        ("method settings", _METHOD_FLAGS, chosen),
        ("quantizer settings", _QUANTIZER_FLAGS, QUANTIZER_SETTINGS),
    ):
        group = parser.add_argument_group(title)
        for name, flag in flags.items():
            if owners := owners_of(name, table):
                _add_flag(group, name, flag, f"{flag.help} ({', '.join(owners)})")


def add_default_flags(parser: argparse.ArgumentParser) -> None:
    """Add the settings of the default coder alone, for a command that takes no other."""
    for name in next(iter(METHOD_SETTINGS.values())):
        _add_flag(parser, name, _METHOD_FLAGS[name], _METHOD_FLAGS[name].help)
    parser.set_defaults(method=next(iter(METHOD_SETTINGS)), quantizer=None)


def chosen_method(args: argparse.Namespace) -> Method[Any]:
    """Build the method that the flags describe."""
    methods = torchfractal.methods
    settings = _given(args, _METHOD_FLAGS)
    quantizer_settings = _given(args, _QUANTIZER_FLAGS)
    needed = {*settings, "quantizer"} if quantizer_settings else set(settings)
    name = args.method or _implied_method(needed) or methods.DEFAULT.name
    fitted = isinstance(args.quantizer, Input)
    if fitted and quantizer_settings:
        flag = _spelling(next(iter(quantizer_settings)))
        raise UsageError(f"{flag} cannot change the fitted quantizer in {args.quantizer}; leave it out")
    for setting in settings:
        _check_owner(setting, setting, "method", name, METHOD_SETTINGS)
    for setting in quantizer_settings:
        _check_owner(setting, "quantizer", "method", name, METHOD_SETTINGS)
    if fitted:
        settings["quantizer"] = _fitted_quantizer(args.quantizer)
    try:
        if "quantizer" in needed and not fitted:
            settings["quantizer"] = _quantizer(args.quantizer or _DEFAULT_QUANTIZER, quantizer_settings)
        return methods.BY_NAME[name](**settings)
    except ValueError as error:
        raise UsageError(str(error)) from error


def _add_flag(group: argparse._ActionsContainer, name: str, flag: Flag, text: str) -> None:
    if flag.has_both_forms:
        group.add_argument(_spelling(name), action=argparse.BooleanOptionalAction, help=text)
    elif flag.parse is None:
        group.add_argument(_spelling(name), dest=name, action="store_false", default=None, help=text)
    else:
        group.add_argument(_spelling(name), type=flag.parse, metavar=flag.metavar, help=text)


def _implied_method(settings: set[str]) -> str | None:
    """The only method that has all of ``settings``. A quantizer alone means the classic coder."""
    if settings == {"quantizer"}:
        return "jacquin"
    owners = [name for name, names in METHOD_SETTINGS.items() if settings <= set(names)]
    return owners[0] if len(owners) == 1 else None


def _fitted_quantizer(path: Input) -> object:
    model = torchfractal.load_model(path)
    if isinstance(model, torchfractal.nn.PSNRPredictor):
        raise ValueError(
            f"{path} holds a predictor, not a quantizer; make one with 'torchfractal fit quantizer'"
        )
    return model


def _quantizer(name: str, settings: dict[str, Any]) -> object:
    for setting in settings:
        _check_owner(setting, setting, "quantizer", name, QUANTIZER_SETTINGS)
    build = getattr(torchfractal.nn, QUANTIZER_CLASSES[name])
    missing = [
        _spelling(setting)
        for setting, parameter in inspect.signature(build).parameters.items()
        if parameter.default is parameter.empty and setting not in settings
    ]
    if missing:
        raise UsageError(f"--quantizer {name} needs {' and '.join(missing)}")
    return build(**settings)


def _check_owner(flag: str, setting: str, kind: str, chosen: str, table: Arguments) -> None:
    """Refuse ``flag`` unless the chosen method or quantizer has the ``setting`` that it shapes."""
    if setting not in table[chosen]:
        owners = " or ".join(owners_of(setting, table))
        raise UsageError(f"{_spelling(flag)} belongs to --{kind} {owners}, not to {chosen}")


def _given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def _spelling(setting: str) -> str:
    flag = _METHOD_FLAGS.get(setting)
    switch = flag and flag.parse is None and not flag.has_both_forms
    return ("--no-" if switch else "--") + setting.replace("_", "-")
