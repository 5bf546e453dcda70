"""Rate control: the quantizer step that meets a ceiling on size or a floor on PSNR."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, TypeAlias

from torchfractal.images.levels import Spans
from torchfractal.methods.adaptive.encoder.quality import quality_step
from torchfractal.methods.adaptive.format.steps import COARSEST, PER_OCTAVE
from torchfractal.methods.target import DEFAULT_QUALITY, Target

# Codes an image at a step number, and gives the file with its bits per pixel or its PSNR.
Attempt: TypeAlias = Callable[[int], tuple[bytes, float]]

# The search stops this close, well inside the 3% and 0.2 dB that are promised.
_SIZE_TOLERANCE, _PSNR_TOLERANCE = 0.012, 0.08

# On photographs, doubling the step takes about this much from the logarithm of the size, and from the PSNR.
_SIZE_SLOPE, _PSNR_SLOPE = 0.75, 4.0

# Mean squared errors, in the image's own values. A lossy file with less than the first may be larger than the
# lossless one. Below the second nearly every sample must come back exactly, which costs a lossy file more.
_NEARLY_EXACT, _AS_GOOD_AS_EXACT = 1.0, 0.05
_LOSSLESS_BITS = 1.0  # a sample; below it a photograph has no lossless file, and graphics find theirs anyway

# Tiny images change in jumps, and not always the same way. If the bracket closes on a jump, this many steps
# on either side of it are tried as well.
_NEIGHBOURS, _NEIGHBOUR_SPACING = 12, PER_OCTAVE // 64


def meet(
    target: Target,
    attempt: Attempt,
    exact: Callable[[], tuple[bytes, float] | None],
    channels: int,
    spans: Spans,
    finest: int,
) -> bytes:
    """The file that meets a ``bpp`` or a ``psnr``.

    ``exact`` measures the lossless one, if the image has one.
    """
    if target.bpp is not None:
        if target.bpp >= _LOSSLESS_BITS * channels and (lossless := exact()) and lossless[1] <= target.bpp:
            return lossless[0]
        return meet_bpp(target.bpp, attempt, finest)
    least = target.psnr or 0.0
    allowed = ((65535 if spans else 255) * 10 ** (-least / 20)) ** 2
    if allowed > _NEARLY_EXACT or (lossless := exact()) is None:
        return meet_psnr(least, attempt, finest)
    if allowed > _AS_GOOD_AS_EXACT:
        with suppress(ValueError):
            return min(lossless[0], meet_psnr(least, attempt, finest), key=len)
    return lossless[0]


def meet_bpp(ceiling: float, attempt: Attempt, finest: int) -> bytes:
    """The file whose bits per pixel come closest to ``ceiling`` without passing it."""
    search = _Search(attempt, lambda bpp: math.log(ceiling / bpp), _SIZE_SLOPE, _SIZE_TOLERANCE, finest)
    best = search.run()
    if best.margin < 0:
        least = math.ceil(best.figure * 1e5) / 1e5
        raise ValueError(
            f"bpp={ceiling:g} cannot be met: the smallest file for this image has bpp={least:.5f}"
        )
    return best.data


def meet_psnr(least: float, attempt: Attempt, finest: int) -> bytes:
    """The file whose PSNR comes closest to ``least`` without falling below it."""
    search = _Search(attempt, lambda psnr: psnr - least, -_PSNR_SLOPE, _PSNR_TOLERANCE, finest)
    best = search.run()
    if best.margin < 0:
        most = math.floor(best.figure * 100) / 100
        raise ValueError(f"psnr={least:g} cannot be met: the best for this image is psnr={most:.2f}")
    return best.data


class _Trial(NamedTuple):
    step: int
    data: bytes
    figure: float
    margin: float  # how far inside the target it is; negative if outside


class _Search:
    """Secant steps towards a margin of half the tolerance, bisecting once they fail to close in."""

    def __init__(
        self,
        attempt: Attempt,
        margin: Callable[[float], float],
        slope: float,
        tolerance: float,
        finest: int,
    ) -> None:
        self.attempt, self.margin, self.slope, self.tolerance = attempt, margin, slope / PER_OCTAVE, tolerance
        self.finest = finest
        self.trials: list[_Trial] = []

    def run(self) -> _Trial:
        low, high, step = self.finest - 1, COARSEST + 1, quality_step(DEFAULT_QUALITY)
        while high - low > 1 and not self._close(self.tolerance):
            trial = self._try(step)
            low, high = (step, high) if (trial.margin < 0) == (self.slope > 0) else (low, step)
            step = self._next(low, high)
        if self.finest <= low and high <= COARSEST:
            for turn in range(2, 2 * _NEIGHBOURS + 2):
                if self._close(2.4 * self.tolerance):
                    break
                neighbour = low + (-1) ** turn * (turn // 2) * _NEIGHBOUR_SPACING
                self._try(min(max(neighbour, self.finest), COARSEST))
        # The closest inside the target, or failing that the closest outside; of equals, the smallest.
        return min(self.trials, key=lambda trial: (trial.margin < 0, abs(trial.margin), len(trial.data)))

    def _try(self, step: int) -> _Trial:
        data, figure = self.attempt(step)
        self.trials.append(_Trial(step, data, figure, self.margin(figure)))
        return self.trials[-1]

    def _close(self, tolerance: float) -> bool:
        return any(0 <= trial.margin <= tolerance for trial in self.trials)

    def _next(self, low: int, high: int) -> int:
        last, slope = self.trials[-1], self.slope
        if len(self.trials) > 1:
            measured = (last.margin - self.trials[-2].margin) / (last.step - self.trials[-2].step)
            slope *= min(max(measured / slope, 0.1), 4) if math.isfinite(measured) else 1
        bracketed = self.finest <= low and high <= COARSEST
        leap = min(max((self.tolerance / 2 - last.margin) / slope, -4 * PER_OCTAVE), 4 * PER_OCTAVE)
        if len(self.trials) > 6 and not bracketed:
            leap = math.copysign(max(abs(leap), 2.0 ** len(self.trials)), leap)
        step = last.step + round(leap)
        if bracketed and (len(self.trials) > 6 or not low < step < high):
            return (low + high) // 2
        return min(max(step, low + 1), high - 1)
