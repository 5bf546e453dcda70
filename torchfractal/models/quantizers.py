"""Quantizers of a map's scale and offset, as modules that gradients pass through.

Offsets are on the 0–255 scale. Every quantizer works inside the search and travels in the file.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torchfractal._support.errors import FormatError, check_integer, check_number
from torchfractal._support.moved import pickled_by_old_path
from torchfractal.bitstream.fields import Reader, floats

# Limits that keep every level finite, and far beyond any use.
_LARGEST_SCALE, _LARGEST_OFFSET, _SMALLEST_EXTENT = 64.0, 65536.0, 1e-3

# Offsets are about this many times larger than scales. Parameters are stored divided by it, so that
# one learning rate suits them all.
OFFSET_UNIT = 128.0


def round_through(values: Tensor, levels: int) -> Tensor:
    """The nearest of ``0 … levels − 1``. The gradient is 1 inside that span and 0 outside."""
    values = values.clamp(0, levels - 1)
    return values + (values.round() - values).detach() if values.requires_grad else values.round_()


class Quantizer(nn.Module, ABC):
    """A grid of ``2 ** scale_bits`` by ``2 ** offset_bits`` pairs of a scale and an offset."""

    name: ClassVar[str]
    centred: ClassVar[bool]

    def __init__(self, scale_bits: int, offset_bits: int) -> None:
        super().__init__()
        self.scale_bits, self.offset_bits = scale_bits, offset_bits

    @property
    def sizes(self) -> tuple[int, int]:
        """How many values each of the two indices takes."""
        return 1 << self.scale_bits, 1 << self.offset_bits

    def forward(self, scale: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
        """The level that stands for each pair. Gradients pass straight through the rounding.

        Args:
            scale: Float ``[...]``.
            offset: Float ``[...]`` on the 0–255 scale. For a centred quantizer it is the range's mean.

        Returns:
            The quantized scale and offset, each ``[...]``.
        """
        return self.levels(*self._nearest(scale, offset))

    def indices(self, scale: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
        """The two integers that a file stores for each pair.

        Args:
            scale: Float ``[...]``.
            offset: Float ``[...]`` on the 0–255 scale. For a centred quantizer it is the range's mean.

        Returns:
            The scale's and the offset's index, each int64 ``[...]``.
        """
        first, second = self._nearest(scale, offset)
        return first.long(), second.long()

    @abstractmethod
    def levels(self, scale_index: Tensor, offset_index: Tensor) -> tuple[Tensor, Tensor]:
        """The scale and offset that indices stand for.

        Args:
            scale_index: ``[...]``, from 0 to ``2 ** scale_bits − 1``.
            offset_index: ``[...]``, from 0 to ``2 ** offset_bits − 1``.

        Returns:
            The scale and the offset, each float ``[...]``.
        """

    def lattice(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Scales and offsets ``[L]`` of all levels; of a centred quantizer, each scale once."""
        scales, offsets = self.sizes[0], 1 if self.centred else self.sizes[1]
        level = torch.arange(scales * offsets, device=device)
        return self.levels(level // offsets, level % offsets)

    def to_bytes(self) -> bytes:
        """The kind, the bits and the values that fix the levels, as a file stores them."""
        values = self._values()
        if not (all(map(math.isfinite, values)) and self._in_proportion()):
            raise ValueError(f"the quantizer's parameters have diverged: {values}; fit it with a lower rate")
        bits = (self.scale_bits - 1) << 4 | (self.offset_bits - 1)
        return bytes([_KINDS.index(self._kind()), bits]) + floats(*values)

    def _in_proportion(self) -> bool:
        """Whether a file may hold the values, which fitting can carry anywhere."""
        return True

    def _kind(self) -> type["Quantizer"]:
        return next(kind for kind in _KINDS if isinstance(self, kind))

    @abstractmethod
    def _nearest(self, scale: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
        """``indices``, as floats that carry gradients."""

    @abstractmethod
    def _values(self) -> list[float]: ...

    @classmethod
    @abstractmethod
    def _read(cls, scale_bits: int, offset_bits: int, reader: Reader) -> "Quantizer": ...


@pickled_by_old_path
class MeanScaleQuantizer(Quantizer):
    """The range's mean and the scale of a centred domain, each on even steps.

    Args:
        scale_bits: Bits for a scale, from 1 to 16.
        mean_bits: Bits for a mean, from 1 to 16. Means run from 0 to 255.
        max_scale: The highest level of the scale.
        min_scale: The lowest; by default one step above ``−max_scale``, which makes 0 a level.
    """

    name = "mean-scale"
    centred = True

    def __init__(
        self, scale_bits: int = 5, mean_bits: int = 7, max_scale: float = 1.0, min_scale: float | None = None
    ) -> None:
        super().__init__(
            check_integer("scale_bits", scale_bits, 1, 16), check_integer("mean_bits", mean_bits, 1, 16)
        )
        max_scale = check_number("max_scale", max_scale, _SMALLEST_EXTENT, _LARGEST_SCALE)
        self.max_scale = float(np.float32(max_scale))
        if min_scale is None:
            min_scale = self.max_scale * (2 / self.sizes[0] - 1)
        highest = self.max_scale - _SMALLEST_EXTENT / 2
        self.min_scale = float(np.float32(check_number("min_scale", min_scale, -_LARGEST_SCALE, highest)))
        self._scale_step = (self.max_scale - self.min_scale) / (self.sizes[0] - 1)
        self._mean_step = 255 / (self.sizes[1] - 1)

    def extra_repr(self) -> str:
        return (
            f"scale_bits={self.scale_bits}, mean_bits={self.offset_bits}, "
            f"max_scale={self.max_scale:g}, min_scale={self.min_scale:g}"
        )

    def levels(self, scale_index: Tensor, offset_index: Tensor) -> tuple[Tensor, Tensor]:
        scale = _real(scale_index).mul(self._scale_step).add_(self.min_scale)
        return scale, _real(offset_index) * self._mean_step

    def _nearest(self, scale: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
        scales, means = self.sizes
        position = scale.sub(self.min_scale).mul_(1 / self._scale_step)
        return round_through(position, scales), round_through(offset / self._mean_step, means)

    def _values(self) -> list[float]:
        return [self.max_scale, self.min_scale]

    @classmethod
    def _read(cls, scale_bits: int, offset_bits: int, reader: Reader) -> Quantizer:
        return cls(scale_bits, offset_bits, *reader.floats(2))


class _GridQuantizer(Quantizer):
    """Mid-rise levels over a rectangle of the plane of scale ``p`` and offset ``q``, for plain domains.

    The parameters are ``centre`` and ``log_extent`` (the half sides), both with ``q`` in units of 128.
    """

    centred = False

    def __init__(
        self, scale_bits: int, offset_bits: int, max_scale: float, max_offset: float, middle: float
    ) -> None:
        super().__init__(
            check_integer("scale_bits", scale_bits, 1, 12), check_integer("offset_bits", offset_bits, 1, 12)
        )
        extent = (
            check_number("max_scale", max_scale, _SMALLEST_EXTENT, _LARGEST_SCALE),
            check_number("max_offset", max_offset, 1, _LARGEST_OFFSET) / OFFSET_UNIT,
        )
        self.centre = _parameter([0.0, middle / OFFSET_UNIT])
        self.log_extent = _parameter([math.log(side) for side in extent])

    def extra_repr(self) -> str:
        return f"scale_bits={self.scale_bits}, offset_bits={self.offset_bits}"

    def levels(self, scale_index: Tensor, offset_index: Tensor) -> tuple[Tensor, Tensor]:
        scale_index, offset_index = torch.broadcast_tensors(_real(scale_index), _real(offset_index))
        return _affine(*self._frame(scale_index), scale_index, offset_index)

    def _nearest(self, scale: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
        axes, origin = self._frame(scale)
        (a, b), (c, d) = axes
        inverse = torch.stack([d, -b, -c, a]).view(2, 2) / (a * d - b * c)
        first, second = _affine(inverse, -(inverse * origin).sum(1), scale, offset)
        return round_through(first, self.sizes[0]), round_through(second, self.sizes[1])

    def _frame(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """``(p, q) = axes @ indices + origin``: ``[2, 2]`` and ``[2]``, in the manner of ``like``."""
        units, sizes = like.new_tensor([[1, OFFSET_UNIT], self.sizes])
        axes = self._rotation(like) * (2 * _moved(self.log_extent, like).exp() * units / sizes)
        return axes, _moved(self.centre, like) * units - (axes * (sizes - 1) / 2).sum(1)

    def _rotation(self, like: Tensor) -> Tensor:
        return torch.eye(2, dtype=like.dtype, device=like.device)

    def _in_proportion(self) -> bool:
        return bool(self.log_extent.abs().max() <= 16 and self.centre.abs().max() <= 1024)

    def _values(self) -> list[float]:
        # By name, since a replica made by DataParallel has no ``parameters()``.
        return [*self.centre.tolist(), *self.log_extent.tolist()]

    @classmethod
    def _read(cls, scale_bits: int, offset_bits: int, reader: Reader) -> Quantizer:
        quantizer = cls(scale_bits, offset_bits)  # type: ignore[call-arg]  # both subclasses have defaults
        for parameter in quantizer.parameters():
            parameter.data = parameter.new_tensor(reader.floats(parameter.numel())).view_as(parameter)
        if not quantizer._in_proportion():
            raise ValueError("the quantizer's centre or extent is out of all proportion")
        return quantizer


@pickled_by_old_path
class LinearQuantizer(_GridQuantizer):
    """The classic quantizer: the scale ``p`` and the offset ``q``, each on even steps of its own.

    Args:
        scale_bits: Bits for a scale, from 1 to 12.
        offset_bits: Bits for an offset, from 1 to 12.
        max_scale: ``p`` lies within ``±max_scale``.
        max_offset: ``q`` lies within ``±max_offset``, on the 0–255 scale.
    """

    name = "linear"

    def __init__(
        self, scale_bits: int, offset_bits: int, max_scale: float = 2.0, max_offset: float = 512.0
    ) -> None:
        super().__init__(scale_bits, offset_bits, max_scale, max_offset, middle=0.0)


@pickled_by_old_path
class RotatedQuantizer(_GridQuantizer):
    """The joint quantizer of Jeng, Hsu and Chang: a grid turned to lie along the cloud of ``(p, q)`` pairs.

    Its axes are ``p' = p cos θ + (q − 128) sin θ`` and ``q' = −p sin θ + (q − 128) cos θ``. The defaults are
    the paper's case 1, with ``tan θ = 1/128``.

    Args:
        scale_bits: Bits for ``p'``, from 1 to 12.
        offset_bits: Bits for ``q'``, from 1 to 12.
        max_scale: ``p'`` lies within ``±max_scale``.
        max_offset: ``q'`` lies within ``±max_offset``.
        angle: ``θ`` in radians, which is learned as the parameter ``tilt = 128 θ``.
    """

    name = "rotated"

    def __init__(
        self,
        scale_bits: int,
        offset_bits: int,
        max_scale: float = 1.0,
        max_offset: float = 256.0,
        angle: float = math.atan(1 / OFFSET_UNIT),
    ) -> None:
        super().__init__(scale_bits, offset_bits, max_scale, max_offset, middle=128.0)
        self.tilt = _parameter(check_number("angle", angle, -math.pi, math.pi) * OFFSET_UNIT)

    @property
    def angle(self) -> Tensor:
        """``θ`` in radians."""
        return self.tilt / OFFSET_UNIT

    def _values(self) -> list[float]:
        return [*super()._values(), self.tilt.item()]

    def _rotation(self, like: Tensor) -> Tensor:
        angle = _moved(self.angle, like)
        return torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()]).view(2, 2)


_KINDS: tuple[type[Quantizer], ...] = (MeanScaleQuantizer, LinearQuantizer, RotatedQuantizer)


def read_quantizer(reader: Reader) -> Quantizer:
    """Read what ``Quantizer.to_bytes`` wrote."""
    kind, bits = reader.byte(), reader.byte()
    if kind >= len(_KINDS):
        raise FormatError(f"unknown quantizer {kind}: the file needs a newer torchfractal")
    return _KINDS[kind]._read((bits >> 4) + 1, (bits & 15) + 1, reader)


def _parameter(values: float | list[float]) -> nn.Parameter:
    return nn.Parameter(torch.tensor(values, dtype=torch.float32, device="cpu"))


def _real(index: Tensor) -> Tensor:
    return index if index.is_floating_point() else index.float()


def _affine(matrix: Tensor, shift: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    first, second = (
        (x * row[0]).addcmul_(y, row[1]).add_(constant) for row, constant in zip(matrix, shift, strict=True)
    )
    return first, second


def _moved(parameter: Tensor, like: Tensor) -> Tensor:
    """``parameter.to(like)``, cast before it moves, so that a float64 gradient is never made on MPS."""
    return parameter.to(like.dtype).to(like.device)
