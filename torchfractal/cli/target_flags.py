"""The flags that say how small or how faithful a file should be."""

from __future__ import annotations

import argparse
import math
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from torchfractal._settings import TARGETED
from torchfractal._support.messages import UsageError
from torchfractal.cli.options import positive_number

if TYPE_CHECKING:
    from torchfractal.methods import Method

_TARGETS = "quality", "bpp", "psnr", "lossless", "max_error"


def add_target_flags(parser: argparse.ArgumentParser) -> None:
    """Add ``--quality``, ``--bpp``, ``--psnr``, ``--lossless`` and ``--max-error``."""
    group = parser.add_argument_group(f"target (at most one; {TARGETED})").add_mutually_exclusive_group()
    add_quality_flag(group, "default: 75")
    group.add_argument("--bpp", type=positive_number, metavar="N", help="at most N bits per pixel")
    group.add_argument("--psnr", type=positive_number, metavar="N", help="at least N dB")
    # None when absent, like the others, so that it leaves the settings of a folder's report as they were.
    group.add_argument("--lossless", action="store_true", default=None, help="keep every pixel exactly")
    group.add_argument(
        "--max-error", type=_max_error, metavar="E", help="for measurements: keep every sample within E"
    )


def add_quality_flag(parser: argparse._ActionsContainer, note: str) -> None:
    """Add ``--quality`` alone."""
    parser.add_argument("--quality", type=_quality, metavar="N", help=f"1 (smallest) to 100 ({note})")


def chosen_target(args: argparse.Namespace, method: Method[Any]) -> dict[str, Any]:
    """The keyword argument of ``encode`` that the flags give, if any."""
    target = {name: value for name in _TARGETS if (value := vars(args).get(name)) is not None}
    if target and not method.takes_target:
        flag = next(iter(target)).replace("_", "-")
        raise UsageError(f"--{flag} belongs to --method {TARGETED}, not to {method.name}")
    return target


def _max_error(text: str) -> float:
    with suppress(ValueError):
        if 0 <= (error := float(text)) < math.inf:
            return error
    raise argparse.ArgumentTypeError(f"expected a number of 0 or more, got {text!r}")


def _quality(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= 100:
        raise argparse.ArgumentTypeError(f"expected an integer from 1 to 100, got {text!r}")
    return int(text)
