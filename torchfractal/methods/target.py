"""What a caller asks of a file: a quality, a size, a PSNR, or every pixel exact."""

from collections.abc import Callable
from functools import cached_property
from typing import Literal, NamedTuple

from torchfractal._support.errors import check_flag, check_number
from torchfractal._support.moved import pickled_by_old_path

DEFAULT_QUALITY = 75


@pickled_by_old_path
class Target(NamedTuple):
    """At most one field is set. ``Method.target`` makes one from a caller's arguments."""

    quality: float | None = None
    bpp: float | None = None
    psnr: float | None = None
    lossless: Literal[True] | None = None

    @classmethod
    def of(cls, quality: object, bpp: object, psnr: object, lossless: object = False) -> "Target":
        target = cls(
            None if quality is None else check_number("quality", quality, 1, 100),
            None if bpp is None else check_number("bpp", bpp, 1e-9),
            None if psnr is None else check_number("psnr", psnr, 0),
            check_flag("lossless", lossless) or None,
        )
        if len(target.given) > 1:
            raise ValueError(
                f"give only one of quality, bpp, psnr and lossless, got {' and '.join(target.given)}"
            )
        return target

    @property
    def given(self) -> list[str]:
        return [name for name, value in zip(self._fields, self, strict=True) if value is not None]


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
