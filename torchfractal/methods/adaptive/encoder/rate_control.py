"""Rate control: the quantizer step that comes nearest to a ceiling on size or a floor on PSNR."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torchfractal.methods.adaptive.encoder.quality import quality_step
from torchfractal.methods.adaptive.format.steps import COARSEST, PER_OCTAVE
from torchfractal.methods.target import DEFAULT_QUALITY, Figures, Outcome, Target

# As shares of a target's tolerance: the search stops within the first, and settles for the second.
_CLOSE, _ACCEPTABLE = 0.4, 0.96

# On photographs, doubling the step takes about this much from the logarithm of the size, and from the PSNR.
_SIZE_SLOPE, _PSNR_SLOPE = 0.75, 4.0

# Tiny images change in jumps, and not always the same way. If the bracket closes on a jump, this many steps
# on either side of it are tried as well.
_NEIGHBOURS, _NEIGHBOUR_SPACING = 12, PER_OCTAVE // 64

_SECANT_TRIALS = 6  # after which the search bisects, or leaps ever further
_GUESSES = 3  # of the forecast, before anything is coded


class Probe(NamedTuple):
    """What can be learned of one image at a step number."""

    attempt: Callable[[int], Outcome]  # codes it
    forecast: Callable[[int], Figures]
    finest: int


def nearest(target: Target, probe: Probe) -> Outcome:
    """The coding closest inside a ``bpp`` or a ``psnr``, or if none is inside, the closest outside."""
    slope = (-_PSNR_SLOPE if target.bpp is None else _SIZE_SLOPE) / PER_OCTAVE
    guesses = _Search(target, probe.forecast, slope, probe.finest)
    start = guesses.close_in(quality_step(DEFAULT_QUALITY), _GUESSES)
    best: Outcome | None = None

    def attempt(step: int) -> Outcome:
        """Only the best outcome is kept, since each holds an image's symbols."""
        nonlocal best
        outcome = probe.attempt(step)
        best = outcome if best is None else _better(target, best, outcome)
        return outcome

    search = _Search(target, attempt, guesses.slope(), probe.finest)
    search.close_in(start)
    search.try_neighbours()
    assert best is not None
    return best


def is_loose(target: Target, outcome: Outcome) -> bool:
    """Whether a coding lies further inside its target than the search settles for."""
    return target.margin(outcome) > _ACCEPTABLE * target.tolerance


def _better(target: Target, first: Outcome, second: Outcome) -> Outcome:
    """The closer inside the target, or failing that the closer outside; of equals, the smaller."""
    one, other = target.margin(first), target.margin(second)
    if one == other:
        return min(first, second, key=lambda outcome: outcome.bpp)
    return first if (one < 0, abs(one)) < (other < 0, abs(other)) else second


class _Point(NamedTuple):
    step: int
    margin: float


class _Search:
    """Secant steps towards the middle of what counts as close, bisecting once they fail to close in.

    ``slope`` is about what one step number adds to the margin.
    """

    def __init__(self, target: Target, figures: Callable[[int], Figures], slope: float, finest: int) -> None:
        self.target, self.figures, self.usual_slope, self.finest = target, figures, slope, finest
        self.close = _CLOSE * target.tolerance
        self.low, self.high = finest - 1, COARSEST + 1  # the step sought lies between them
        self.trials: list[_Point] = []

    def close_in(self, step: int, most: float = math.inf) -> int:
        """Make at ``most`` so many trials from ``step`` on, and return the most promising step."""
        while self.high - self.low > 1 and not self._within(self.close) and len(self.trials) < most:
            if (self._try(step) < 0) == (self.usual_slope > 0):
                self.low = step
            else:
                self.high = step
            step = step if self._within(self.close) else self._next()
        return min(max(step, self.finest), COARSEST)

    def try_neighbours(self) -> None:
        for turn in range(2, 2 * _NEIGHBOURS + 2):
            if not self._is_bracketed() or self._within(_ACCEPTABLE * self.target.tolerance):
                return
            neighbour = self.low + (-1) ** turn * (turn // 2) * _NEIGHBOUR_SPACING
            self._try(min(max(neighbour, self.finest), COARSEST))

    def slope(self) -> float:
        """That of the last two trials, within reason."""
        if len(self.trials) < 2:
            return self.usual_slope
        before, last = self.trials[-2:]
        ratio = (last.margin - before.margin) / (last.step - before.step) / self.usual_slope
        return self.usual_slope * (min(max(ratio, 0.1), 4) if math.isfinite(ratio) else 1)

    def _try(self, step: int) -> float:
        self.trials.append(_Point(step, self.target.margin(self.figures(step))))
        return self.trials[-1].margin

    def _within(self, tolerance: float) -> bool:
        return any(0 <= trial.margin <= tolerance for trial in self.trials)

    def _is_bracketed(self) -> bool:
        return self.finest <= self.low and self.high <= COARSEST

    def _next(self) -> int:
        last, bracketed = self.trials[-1], self._is_bracketed()
        leap = min(max((self.close / 2 - last.margin) / self.slope(), -4 * PER_OCTAVE), 4 * PER_OCTAVE)
        if len(self.trials) > _SECANT_TRIALS and not bracketed:
            leap = math.copysign(max(abs(leap), 2.0 ** len(self.trials)), leap)
        step = last.step + round(leap)
        if bracketed and (len(self.trials) > _SECANT_TRIALS or not self.low < step < self.high):
            return (self.low + self.high) // 2
        return min(max(step, self.low + 1), self.high - 1)
