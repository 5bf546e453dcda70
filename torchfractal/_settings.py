"""Every coder's settings, as the dataclass that the coder inherits.

A field says all there is to say of a setting: its type, default and range, and the help of its flag. They are
kept apart from the coders so that the command line can list them without loading torch.
"""

from __future__ import annotations

import struct
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar

from torchfractal._support.errors import check_choice, check_flag, check_integer, check_number

if TYPE_CHECKING:
    from torchfractal.models.quantizers import Quantizer

# A file names its search by its place here.
SEARCHES = ("exact", "kick-out", "one-norm", "correlation")

_LARGEST_ERROR = 255**2
_WIDEST_TEXTURE_GAP = 1000  # more than any two texture features differ by
_THRESHOLD_HELP = "mean squared error above which a block is split, or searched for afresh"


def setting(default: Any, help: str, *allowed: object) -> Any:
    """A field. ``allowed`` gives the lowest and highest value of a number, or every value of a string."""
    return field(default=default, metadata={"help": help, "allowed": allowed})


@dataclass(frozen=True, eq=False)
class Settings:
    """Checks its fields, and rounds them as a file stores them, so that settings read back encode alike."""

    name: ClassVar[str]  # for ``method="…"`` and the command line
    takes_target: ClassVar[bool] = False  # whether ``quality``, ``bpp`` and ``psnr`` choose its size

    def __post_init__(self) -> None:
        for declared in fields(self):
            name, allowed = declared.name, declared.metadata.get("allowed", ())
            value = getattr(self, name)
            if declared.type == "bool" or (declared.type == "bool | None" and value is not None):
                value = check_flag(name, value)
            elif declared.type == "int":
                value = check_integer(name, value, *allowed)
            elif declared.type == "float":
                (value,) = struct.unpack("f", struct.pack("f", check_number(name, value, *allowed)))
            elif declared.type == "str":
                value = check_choice(name, value, allowed)
            object.__setattr__(self, name, value)


@dataclass(frozen=True, eq=False)
class AdaptiveSettings(Settings):
    name = "adaptive"
    takes_target = True

    effort: int = setting(5, "1 (fastest) to 9 (smallest files)", 1, 9)
    residual: bool = setting(True, "code no DCT residual: a pure fractal coder")
    fractal: bool = setting(True, "code no fractal terms")
    tune: str = setting(
        "psnr",
        "what to keep: the least squared error, what the eye sees, or what pretrained networks respond to",
        "psnr",
        "perceptual",
        "models",
    )
    fast_decode: bool | None = setting(
        None, "write files, and lossless masks, in layouts that load faster (default: with --tune models)"
    )


@dataclass(frozen=True, eq=False)
class JacquinSettings(Settings):
    name = "jacquin"

    block: int = setting(8, "side of a range block, in pixels", 1, 256)
    step: int = setting(16, "distance between domain blocks; smaller is slower and more faithful", 1, 65535)
    isometries: int = setting(8, "how many turns and flips of a domain to try", 1, 8)
    quantizer: Quantizer | None = setting(None, "how each map's scale and offset are stored")  # noqa: RUF009
    search: str = setting("exact", "how domains are found", *SEARCHES)


@dataclass(frozen=True, eq=False)
class QuadtreeSettings(Settings):
    name = "quadtree"

    threshold: float = setting(20, _THRESHOLD_HELP, 0, _LARGEST_ERROR)
    c: float = setting(3, "constant of the gray-level transform: the largest scale", 1, 16)


@dataclass(frozen=True, eq=False)
class SpatialSettings(Settings):
    name = "spatial"

    threshold: float = setting(100.0, _THRESHOLD_HELP, 0, _LARGEST_ERROR)


@dataclass(frozen=True, eq=False)
class TextureSettings(SpatialSettings):
    name = "texture"

    delta: int = setting(
        20, "largest difference in texture at which a neighbour's domains are tried", 0, _WIDEST_TEXTURE_GAP
    )
    window: int = setting(
        5, "largest difference in texture at which a domain is searched", 0, _WIDEST_TEXTURE_GAP
    )


@dataclass(frozen=True, eq=False)
class JuliaSettings(Settings):
    name = "julia"


# The classes above by name, the default coder's first.
BY_NAME: dict[str, type[Settings]] = {
    kind.name: kind
    for kind in list(globals().values())
    if isinstance(kind, type) and issubclass(kind, Settings) and kind is not Settings
}
TARGETED = " or ".join(name for name, kind in BY_NAME.items() if kind.takes_target)
METHOD_SETTINGS = {name: tuple(declared.name for declared in fields(kind)) for name, kind in BY_NAME.items()}


def owners_of(setting: str, table: Mapping[str, tuple[str, ...]] = METHOD_SETTINGS) -> list[str]:
    """The names in ``table`` that have a setting; by default, those of coders."""
    return [name for name, settings in table.items() if setting in settings]
