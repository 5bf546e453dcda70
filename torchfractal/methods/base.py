"""What every coder provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchfractal._settings import TARGETED, Settings
from torchfractal.bitstream.fields import Reader
from torchfractal.images.picture import Shape
from torchfractal.maps.system import MapSystem
from torchfractal.methods.target import Target

Symbols = TypeVar("Symbols")


class BlockSearch(NamedTuple):
    """A search that can be run on just some of an image's ranges, which prediction makes use of."""

    ceilings: Tensor  # [C × R] finite, and no range's error is above its own; plane by plane, row by row
    errors: Callable[[Tensor], Tensor]  # searches the ranges numbered [K]: their sums of squared errors [K]


@dataclass(frozen=True, eq=False)
class Method(Settings, ABC, Generic[Symbols]):
    """A coder, with its settings as frozen fields.

    The codec calls four steps, each on a batch of images of one shape: ``choose`` the symbols, ``write``
    them, ``read`` them back, and build the ``system`` of maps that the one decoder iterates. These steps are
    the package's inner interface; users only make methods and pass them on. Wherever a step takes a
    ``shape``, it is one image's ``(C, H, W)``.
    """

    tag: ClassVar[int]  # the method's number in a file

    @abstractmethod
    def choose(self, images: Tensor) -> Symbols:
        """The symbols of float32 ``images`` ``[N, C, H, W]`` on the 0–255 scale, found on their device."""

    @abstractmethod
    def write(self, symbols: Symbols, shape: Shape) -> list[bytes]:
        """The payload of each of the ``N`` images."""

    @abstractmethod
    def read(self, payloads: Sequence[bytes], shape: Shape) -> Symbols:
        """Undo ``write``, or raise ``FormatError``."""

    @abstractmethod
    def system(self, symbols: Symbols, shape: Shape, device: torch.device) -> MapSystem:
        """The maps that the symbols describe, on ``N × C`` planes of the ``canvas``."""

    @abstractmethod
    def relax(self, symbols: Symbols, system: MapSystem, images: Tensor) -> tuple[MapSystem, Tensor | None]:
        """The ``system`` with gradients to ``images`` ``[N, C, H, W]``, and smooth bits ``[N]`` or None."""

    @abstractmethod
    def canvas(self, shape: Shape) -> tuple[int, int]:
        """The height and width that an image is padded to."""

    @abstractmethod
    def pack(self) -> bytes:
        """The settings, as a file stores them."""

    @classmethod
    @abstractmethod
    def unpack(cls, reader: Reader) -> "Method[Symbols]":
        """Undo ``pack``. The caller reports a ``ValueError`` as a ``FormatError``."""

    def target(
        self,
        quality: object = None,
        bpp: object = None,
        psnr: object = None,
        lossless: object = False,
        max_error: object = None,
    ) -> Target:
        """A caller's arguments, checked, and refused unless this method ``takes_target``."""
        target = Target.of(quality, bpp, psnr, lossless, max_error)
        if target.given and not self.takes_target:
            raise ValueError(
                f"{target.given[0]} applies to the {TARGETED} method only; the size of a {self.name} file "
                "follows from the method's own settings"
            )
        return target

    def block_search(self, planes: Tensor) -> BlockSearch | None:
        """For a coder whose ranges are matched independently: its search of one image ``[C, H, W]``."""
        return None

    def settings(self) -> dict[str, Any]:
        """The settings by name, as values that JSON can hold. A quantizer is given as its ``repr``."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: repr(v) if isinstance(v, torch.nn.Module) else v for name, v in values.items()}

    def __eq__(self, other: object) -> bool:
        """Methods are equal when they write the same settings, so quantizers compare by value."""
        return isinstance(other, Method) and (self.tag, self.pack()) == (other.tag, other.pack())

    def __hash__(self) -> int:
        return self.tag  # a quantizer's values may change while it is fitted
