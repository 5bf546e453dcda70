"""What a caller asks of a file: a quality, a size, a PSNR, every pixel exact, or a bound on each error."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

from torchfractal._support.errors import check_flag, check_number
from torchfractal._support.moved import pickled_by_old_path

DEFAULT_QUALITY = 75

# How far inside its target a file may lie, as ``encode`` promises: a share of the size, and dB.
_SIZE_TOLERANCE, _PSNR_TOLERANCE = 0.03, 0.2


class Figures(Protocol):
    """The size and the PSNR of a file, measured or forecast."""

    @property
    def bpp(self) -> float: ...
    @property
    def psnr(self) -> float: ...


@pickled_by_old_path
class Target(NamedTuple):
    """At most one field is set. ``Method.target`` makes one from a caller's arguments."""

    quality: float | None = None
    bpp: float | None = None
    psnr: float | None = None
    lossless: Literal[True] | None = None
    max_error: float | None = None

    @classmethod
    def of(
        cls, quality: object, bpp: object, psnr: object, lossless: object = False, max_error: object = None
    ) -> "Target":
        target = cls(
            None if quality is None else check_number("quality", quality, 1, 100),
            None if bpp is None else check_number("bpp", bpp, 1e-9),
            None if psnr is None else check_number("psnr", psnr, 0),
            check_flag("lossless", lossless) or None,
            None if max_error is None else check_number("max_error", max_error, 0),
        )
        if len(target.given) > 1:
            raise ValueError(
                "give only one of quality, bpp, psnr, lossless and max_error, "
                f"got {' and '.join(target.given)}"
            )
        return target

    @property
    def given(self) -> list[str]:
        return [name for name, value in zip(self._fields, self, strict=True) if value is not None]

    @property
    def keeps_values(self) -> bool:
        """Whether it promises something of every sample: ``lossless`` or a ``max_error``."""
        return bool(self.lossless) or self.max_error is not None

    @property
    def is_searched(self) -> bool:
        """Whether it takes trial codings: a ``bpp`` or a ``psnr``."""
        return self.bpp is not None or self.psnr is not None

    # What follows applies to a target that is searched.

    @property
    def tolerance(self) -> float:
        """The largest ``margin`` that is promised."""
        return _PSNR_TOLERANCE if self.bpp is None else _SIZE_TOLERANCE

    def margin(self, figures: Figures) -> float:
        """How far inside the target a file lies, in dB or in the logarithm of size; negative if outside."""
        return figures.psnr - (self.psnr or 0.0) if self.bpp is None else math.log(self.bpp / figures.bpp)

    def is_met(self, figures: Figures) -> bool:
        return self.margin(figures) >= 0

    def refusal(self, nearest: Figures, *, has_profile: bool) -> ValueError:
        """The error for a target that even the ``nearest`` file misses."""
        if self.bpp is None:
            best = math.floor(nearest.psnr * 100) / 100
            return ValueError(f"psnr={self.psnr:g} cannot be met: the best for this image is psnr={best:.2f}")
        least = math.ceil(nearest.bpp * 1e5) / 1e5
        image = "this image and its colour profile" if has_profile else "this image"
        return ValueError(
            f"bpp={self.bpp:g} cannot be met: the smallest file for {image} has bpp={least:.5f}"
        )


class Outcome:
    """What some symbols of one image give. The file and the picture are made only if asked for."""

    def __init__(self, write: Callable[[], bytes], measure: Callable[[], float], pixels: int) -> None:
        self._write, self._measure, self._pixels = write, measure, pixels

    @cached_property
    def data(self) -> bytes:
        return self._write()

    @cached_property
    def psnr(self) -> float:
        return self._measure()

    @property
    def bpp(self) -> float:
        return 8 * len(self.data) / self._pixels
