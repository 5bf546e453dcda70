"""Which line belongs to which settings: their names, and the coefficients that the package ships."""

import json
import math
import zlib
from functools import cache
from pathlib import Path
from typing import Any

from torchfractal import methods
from torchfractal._support.errors import warn
from torchfractal.bitstream.fields import Reader
from torchfractal.methods import Method
from torchfractal.methods.adaptive.encoder import forecast
from torchfractal.methods.target import DEFAULT_QUALITY
from torchfractal.models.predictor import PSNRPredictor
from torchfractal.models.quantizers import Quantizer
from torchfractal.prediction.learned import is_learnable
from torchfractal.prediction.two_pass import TwoPassLine

PATH = Path(__file__).with_name("coefficients.json")


def settings_key(method: Method[Any] | str | None, quality: float | None = None) -> str:
    """A name for a coder and the settings that differ from its defaults.

    Args:
        method: A coder from ``torchfractal.methods``, or its name; ``None`` is ``Adaptive()``.
        quality: For ``Adaptive``, as in ``encode``.

    Returns:
        Text such as ``jacquin(block=4, step=8)``, for ``PSNRPredictor.fitted_for``.
    """
    coder = methods.resolve(method)
    target = coder.target(quality)
    settings = changed_settings(coder)
    if target.quality not in (None, DEFAULT_QUALITY):
        settings["quality"] = f"{target.quality:g}"
    return f"{coder.name}({', '.join(f'{name}={value}' for name, value in settings.items())})"


def changed_settings(method: Method[Any]) -> dict[str, Any]:
    """The settings that differ from the defaults. A setting added later therefore changes no key."""
    defaults = _stored_settings(type(method)())
    return {name: value for name, value in _stored_settings(method).items() if value != defaults[name]}


@cache
def shipped() -> dict[str, dict[str, Any]]:
    """By key: ``method``, ``settings``, ``beta1``, ``beta2``, ``spread`` and any ``two_pass``."""
    return json.loads(PATH.read_text("utf-8"))


def predictor_for(method: Method[Any], quality: float | None, given: PSNRPredictor | None) -> PSNRPredictor:
    """The caller's predictor or else the nearest shipped one, with a warning if it is for other settings."""
    if not (given is None or isinstance(given, PSNRPredictor)):
        raise TypeError(f"predictor must be a torchfractal.nn.PSNRPredictor, got {type(given).__name__}")
    predictor = _nearest(method) if given is None else given
    beta1, beta2 = predictor.beta1.item(), predictor.beta2.item()
    if not (math.isfinite(beta1) and -math.inf < beta2 < 0):
        raise ValueError(
            f"a predictor needs a finite beta1 and a negative beta2, got {beta1:g} and {beta2:g}; "
            "fit it on more varied images"
        )
    wanted = settings_key(method, None if given is None else quality)
    if predictor.fitted_for not in (None, wanted, settings_key(method)):
        warn(
            f"the coefficients were fitted for {predictor.fitted_for}, not {wanted}; "
            "for a closer prediction, fit your own with `torchfractal fit predictor`"
        )
    return predictor


def _stored_settings(method: Method[Any]) -> dict[str, Any]:
    """The settings as a file holds them, so that equal methods agree and fitted quantizers differ."""
    stored = method.unpack(Reader(method.pack()))
    settings = stored.settings()
    settings.pop("fast_decode", None)  # It changes no picture.
    for name in settings:
        if isinstance(value := getattr(stored, name), Quantizer):
            settings[name] += f"#{zlib.crc32(value.to_bytes()):08x}"
    return settings


def _nearest(method: Method[Any]) -> PSNRPredictor:
    defaults, wanted = _stored_settings(type(method)()), _stored_settings(method)

    def distance(key: str) -> tuple[bool, float]:
        entry = shipped()[key]
        settings = defaults | entry["settings"]
        return entry["method"] != method.name, sum(_gap(settings[name], wanted[name]) for name in wanted)

    key = min(shipped(), key=distance)
    entry = shipped()[key]
    predictor = PSNRPredictor(entry["beta1"], entry["beta2"])
    predictor.spread.fill_(entry["spread"])
    if "two_pass" in entry:
        TwoPassLine(**entry["two_pass"]).store(predictor)
    if is_learnable(method):
        predictor.learned = forecast.shipped(method.tune, method.effort)
    predictor.fitted_for = key
    return predictor


def _gap(first: object, second: object) -> float:
    """Octaves between two sizes. Any other difference counts as several."""
    if isinstance(first, int | float) and isinstance(second, int | float) and min(first, second) > 0:
        return abs(math.log2(first / second))
    return 4.0 * (first != second)
