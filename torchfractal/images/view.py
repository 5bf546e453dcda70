"""Which part of an image is wanted, and how large."""

from collections.abc import Sequence
from enum import Enum
from fractions import Fraction
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, TypeVar, cast, get_args

from numpy.typing import NDArray

from torchfractal._support.errors import check_choice, check_integer, check_number

if TYPE_CHECKING:  # Kernels reach this module, and the processes that compile them import no torch.
    from torch import Tensor

_LONGEST = (1 << 35) - 1  # side that a file can state

# The usual scale is the int 1, since arithmetic on fractions would take a tenth of a small image's time.
Scale: TypeAlias = Fraction | Literal[1]
# As torchvision names them: "nearest" takes the pixel under a corner, and "nearest-exact" under the centre.
Interpolation: TypeAlias = Literal["bilinear", "bicubic", "nearest", "nearest-exact"]
Pixels = TypeVar("Pixels", "Tensor", NDArray[Any])


class Rectangle(NamedTuple):
    """In pixels, in the order of torchvision's ``crop``."""

    top: int
    left: int
    height: int
    width: int

    @property
    def bottom(self) -> int:
        return self.top + self.height

    @property
    def right(self) -> int:
        return self.left + self.width

    def cut(self, pixels: Pixels) -> Pixels:
        """This part of ``[..., H, W]``, as a view."""
        return pixels[..., self.top : self.bottom, self.left : self.right]

    def grown(self, margin: int, height: int, width: int, grid: int = 1) -> "Rectangle":
        """With a margin, then out to multiples of ``grid``, but not beyond an image of this size."""
        top, left, rows, columns = self
        bottom, right = top + rows + margin + grid - 1, left + columns + margin + grid - 1
        top, left = max(top - margin, 0) // grid * grid, max(left - margin, 0) // grid * grid
        bottom, right = min(bottom // grid * grid, height), min(right // grid * grid, width)
        return Rectangle(top, left, bottom - top, right - left)

    def overlap(self, other: "Rectangle") -> "Rectangle":
        top, left = max(self.top, other.top), max(self.left, other.left)
        return Rectangle(top, left, min(self.bottom, other.bottom) - top, min(self.right, other.right) - left)

    def within(self, outer: "Rectangle") -> "Rectangle":
        """The same pixels, counted from the corner of ``outer``."""
        return Rectangle(self.top - outer.top, self.left - outer.left, self.height, self.width)

    def divided(self, factor: int) -> "Rectangle":
        """On a grid ``factor`` times as coarse, with each number rounded up."""
        top, left, height, width = self
        return Rectangle(-(-top // factor), -(-left // factor), -(-height // factor), -(-width // factor))

    def scaled(self, scale: Scale) -> "Rectangle":
        """On a grid ``scale`` times as fine, with each number rounded up."""
        return Rectangle(*(scaled_length(length, scale) for length in self))


class View(NamedTuple):
    """A ``crop`` of an image, or all of it, and then either a ``scale`` or a ``size``."""

    crop: Rectangle | None = None
    scale: Scale = 1
    size: tuple[int, int] | None = None

    def cropped_size(self, height: int, width: int) -> tuple[int, int]:
        """The size of the crop of an image of this size."""
        return self.crop[2:] if self.crop else (height, width)

    def output_size(self, height: int, width: int) -> tuple[int, int]:
        """The size of this view of an image of this size."""
        if self.size or self.scale == 1:
            return self.size or self.cropped_size(height, width)
        height, width = self.cropped_size(height, width)
        return scaled_length(height, self.scale), scaled_length(width, self.scale)

    def check_inside(self, height: int, width: int) -> None:
        """Refuse a crop that does not lie within an image of this size."""
        if self.crop and (self.crop.bottom > height or self.crop.right > width):
            raise ValueError(
                f"crop={tuple(self.crop)} reaches outside the image, which is {height} high and {width} "
                "wide; a crop is (top, left, height, width)"
            )


WHOLE = View()


def check_view(crop: object, scale: object, size: object) -> View:
    """A caller's arguments, checked as far as they can be without the image."""
    view = View(
        None if crop is None else Rectangle(*_lengths("crop", crop, top=0, left=0, height=1, width=1)),
        1 if type(scale) is int and scale == 1 else _as_scale(check_scale(scale)),
        None if size is None else check_output_size(size),
    )
    if view.size and view.scale != 1:
        raise ValueError(f"give either scale or size, got scale={scale} and size={view.size}")
    return view


def check_scale(scale: object) -> float:
    """Return ``scale`` as a float, or raise unless an image can be decoded at it."""
    return check_number("scale", scale, 0.001, 1000)


def check_interpolation(interpolation: object) -> Interpolation:
    """The name of a caller's interpolation, which may be a member of torchvision's ``InterpolationMode``."""
    name = interpolation.value if isinstance(interpolation, Enum) else interpolation
    return cast(Interpolation, check_choice("interpolation", name, get_args(Interpolation)))


def check_output_size(size: object) -> tuple[int, int]:
    height, width = _lengths("size", size, height=1, width=1)
    return height, width


def _lengths(name: str, value: Any, **least: int) -> list[int]:
    """The whole numbers of a sequence that has one for each of the fields in ``least``."""
    values = value.tolist() if hasattr(value, "tolist") else value
    if type(values) is not tuple and (not isinstance(values, Sequence) or isinstance(values, str | bytes)):
        raise TypeError(f"{name} must be ({', '.join(least)}), got {value!r}")
    if len(values) != len(least):
        raise ValueError(f"{name} must be ({', '.join(least)}), got {value!r}")
    return [
        # Wording a message for each number would take longer than all other checks of a call.
        length
        if type(length) is int and low <= length <= _LONGEST
        else check_integer(f"the {field} of {name}", length, low, _LONGEST)
        for (field, low), length in zip(least.items(), values, strict=True)
    ]


def _as_scale(scale: float) -> Scale:
    fraction = Fraction(scale).limit_denominator(4096)
    return 1 if fraction == 1 else fraction


def scaled_length(length: int, scale: Scale) -> int:
    """A length on a grid ``scale`` times as fine, rounded up."""
    return -(-length * scale.numerator // scale.denominator)
