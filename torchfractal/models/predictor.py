"""The line from collage error to decoded PSNR (Wang and Bi 2016), as a module that can be fitted."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from torchfractal._support.errors import check_integer, check_number
from torchfractal._support.moved import pickled_by_old_path
from torchfractal.models.forecaster import Forecaster

Values: TypeAlias = Tensor | Sequence[float] | float

# A smaller ACER counts as this one, so that a flat image gets a finite PSNR (about 108 dB) and gradient.
LEAST_ACER = 1e-6
# The two-pass estimator's beta1, beta2, beta3 and spread.
TWO_PASS_VALUES = 4
# Two points always lie on a line, and say nothing of its spread.
_FEWEST_POINTS = 3
# In standardised coordinates this halves the distance to the optimum at each step.
_RATE = 0.25


@pickled_by_old_path
class PSNRPredictor(nn.Module):
    """``PSNR = beta1 + beta2 · log10(ACER)``, where ACER is the collage error per pixel on the 0–255 scale.

    The defaults give the collage's own PSNR, which decoding falls a little short of. ``fit`` also sets the
    buffer ``spread``, the residuals' standard deviation in dB. ``fitted_for`` is the ``settings_key`` of the
    coder that the values belong to, if known. Both are part of the ``state_dict``.

    For the papers' iterated coders ``fit_predictor`` also fills the buffer ``two_pass`` ``[4]``, which is
    otherwise ``None``: the three coefficients and the spread of ``estimator="two-pass"``. For ``Adaptive`` it
    fills the submodule ``learned``, otherwise ``None`` too, which ``estimator="learned"`` uses.

    Args:
        beta1: The PSNR in dB at an ACER of 1.
        beta2: Its change for each tenfold ACER.
    """

    spread: Tensor
    two_pass: Tensor | None
    learned: Forecaster | None

    def __init__(self, beta1: float = 20 * math.log10(255), beta2: float = -10.0) -> None:
        super().__init__()
        self.beta1 = nn.Parameter(_scalar(check_number("beta1", beta1, -math.inf)))
        self.beta2 = nn.Parameter(_scalar(check_number("beta2", beta2, -math.inf)))
        self.register_buffer("spread", _scalar(0.5))
        self.register_buffer("two_pass", None)
        self.learned = None
        self.fitted_for: str | None = None

    def extra_repr(self) -> str:
        return f"beta1={self.beta1.item():.3f}, beta2={self.beta2.item():.3f}, fitted_for={self.fitted_for!r}"

    def forward(self, acer: Values) -> Tensor:
        """The PSNR in dB ``[...]`` for each ``acer`` ``[...]`` (Wang and Bi's equation 5)."""
        return self.beta1 + self.beta2 * self._tensor(acer).clamp(min=LEAST_ACER).log10()

    def inverse(self, psnr: Values) -> Tensor:
        """The ACER ``[...]`` at which each ``psnr`` ``[...]``, in dB, is predicted (their equation 14)."""
        return 10 ** ((self._tensor(psnr) - self.beta1) / self.beta2)

    def fit(self, acer: Values, psnr: Values, *, steps: int | None = None) -> "PSNRPredictor":
        """Fit by least squares: in closed form, or by ``steps`` of gradient descent from the present values.

        Images with zero ACER or infinite PSNR lie on no line, and are left out.

        Args:
            acer: Each image's ACER ``[N]``.
            psnr: Its decoded PSNR in dB ``[N]``.
            steps: How many steps to descend; by default the closed form is used.

        Returns:
            This module. ``two_pass`` and ``learned``, which belonged to other images, are ``None`` again.
        """
        x, y = _usable_points(acer, psnr)
        # The raw coefficients are so correlated that descent crawls; a standardised line's are independent.
        centre, width = x.mean().item(), x.std(correction=0).item()
        z = (x - centre) / width
        if steps is None:
            line = torch.stack([y.mean(), (z * y).mean()])
        else:
            start = y.new_tensor([self.beta1.item() + self.beta2.item() * centre, self.beta2.item() * width])
            line = _descend(start, z, y, check_integer("steps", steps, 1, 10**9))
        intercept, slope = line.tolist()
        with torch.no_grad():
            self.beta1.fill_(intercept - slope * centre / width)
            self.beta2.fill_(slope / width)
            self.spread.fill_(math.sqrt((intercept + slope * z - y).square().sum().item() / (len(y) - 2)))
        self.two_pass = self.learned = None
        return self

    def get_extra_state(self) -> Tensor:
        """``fitted_for`` as bytes, so that a ``state_dict`` holds nothing but tensors."""
        return torch.tensor(list((self.fitted_for or "").encode()), dtype=torch.uint8, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.fitted_for = bytes(state.tolist()).decode() or None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # Pickles of release 1.0 lack these.
        self._buffers.setdefault("two_pass", None)
        self.learned = getattr(self, "learned", None)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # What is None has no keys, so make room for it, or drop it, as the state requires.
        if f"{prefix}beta1" in state_dict:
            has_two_pass, has_learned = (
                f"{prefix}{key}" in state_dict for key in ("two_pass", "learned.bias")
            )
            self.two_pass = self.spread.new_zeros(TWO_PASS_VALUES) if has_two_pass else None
            self.learned = (self.learned or Forecaster().to(self.spread)) if has_learned else None
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _tensor(self, values: Values) -> Tensor:
        if isinstance(values, Tensor):
            return values
        return torch.as_tensor(values, dtype=self.beta1.dtype, device=self.beta1.device)


def _scalar(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float32, device="cpu")


def _usable_points(acer: Values, psnr: Values) -> tuple[Tensor, Tensor]:
    """``log10(ACER)`` and PSNR ``[N]`` of the images that were not coded exactly, in float64 on the CPU."""
    x, y = (
        torch.as_tensor(v.detach().cpu() if isinstance(v, Tensor) else v, dtype=torch.float64, device="cpu")
        for v in (acer, psnr)
    )
    x, y = x.flatten(), y.flatten()
    if len(x) != len(y):
        raise ValueError(f"fit needs one PSNR for each ACER, got {len(y)} and {len(x)}")
    if not (x.isfinite() & (x >= 0) & (y > -math.inf)).all():
        raise ValueError("every ACER must be finite and at least 0, and no PSNR may be NaN")
    usable = (x > LEAST_ACER) & y.isfinite()
    x, y = x[usable].log10(), y[usable]
    if len(x) < _FEWEST_POINTS:
        raise ValueError(
            f"too few images: fitting needs at least {_FEWEST_POINTS} that are not flat or coded exactly, "
            f"got {len(x)}"
        )
    if x.std() < 1e-6:
        raise ValueError("the images have identical ACER, which fixes no line; fit on images that differ")
    return x, y


def _descend(line: Tensor, z: Tensor, y: Tensor, steps: int) -> Tensor:
    """Gradient descent on the mean squared error of ``line[0] + line[1] · z``."""
    with torch.enable_grad():
        for _ in range(steps):
            line.requires_grad_()
            (gradient,) = torch.autograd.grad((line[0] + line[1] * z - y).square().mean(), line)
            line = line.detach() - _RATE * gradient
    return line
