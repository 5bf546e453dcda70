"""The PSNR and the size that a step will give, from a ``Survey`` and a fitted ``Forecaster``."""

import functools
import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchfractal.methods.adaptive.encoder.survey import RDEstimate
from torchfractal.models.forecaster import Forecaster

PATH = Path(__file__).with_name("forecasters.json")

_FIXED_BYTES = 18  # of a payload, whatever it holds: its settings, its head and the entropy coder's state
_CONTAINER_BYTES = 14  # about what a file holds beside its payload
_ROUNDING_ERROR = 1 / 12  # squared, in the image's own values


class FileForecast(NamedTuple):
    """A ``Forecast`` as the figures of a whole file."""

    bpp: float
    psnr: float


class Forecast(NamedTuple):
    error: float  # mean squared, in levels, before the pixels are rounded
    size: float  # in bytes, without the container

    @classmethod
    @torch.no_grad()
    def of(cls, estimate: RDEstimate, model: Forecaster) -> "Forecast":
        decibels, growth = model(estimate.features).tolist()
        return cls(
            estimate.error * 10 ** (-decibels / 10), estimate.bits / 8 * math.exp(growth) + _FIXED_BYTES
        )

    @classmethod
    def measured(cls, psnr: float, size: int, stretch: float | None) -> "Forecast":
        """What would have been right for a payload of this ``size``. It undoes ``psnr``."""
        error = _peak(stretch) ** 2 * 10 ** (-psnr / 10) - _ROUNDING_ERROR
        return cls(error / (stretch or 1) ** 2, size)

    def psnr(self, stretch: float | None) -> float:
        """In dB. For a 16-bit image, ``stretch`` is the number of its values that a level spans."""
        return 10 * math.log10(_peak(stretch) ** 2 / (self.error * (stretch or 1) ** 2 + _ROUNDING_ERROR))

    def of_file(self, pixels: int, stretch: float | None) -> FileForecast:
        return FileForecast(8 * (self.size + _CONTAINER_BYTES) / pixels, self.psnr(stretch))

    def corrections(self, estimate: RDEstimate) -> tuple[float, float] | None:
        """The outputs of a ``Forecaster`` that would give this, unless the file is all but exact or empty."""
        if self.error <= 0 or self.size <= _FIXED_BYTES:
            return None
        bits = 8 * (self.size - _FIXED_BYTES)
        return 10 * math.log10(estimate.error / self.error), math.log(bits / estimate.bits)


def _peak(stretch: float | None) -> int:
    return 255 if stretch is None else 65535


def shipped(tune: str, effort: int) -> Forecaster:
    """A new module with the values fitted for this tune at the nearest effort."""
    fitted = _table()[tune]
    return Forecaster.of(fitted[min(fitted, key=lambda key: abs(math.log(int(key) / effort)))])


@functools.cache
def _table() -> dict[str, dict[str, Any]]:
    return json.loads(PATH.read_text("utf-8"))
