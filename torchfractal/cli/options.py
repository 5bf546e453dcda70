"""Options that several commands take."""

import argparse
import math
from contextlib import suppress


def add_work_options(parser: argparse.ArgumentParser) -> None:
    """Add ``--device``, ``--force`` and ``--quiet``, for a command that computes and writes files."""
    add_device(parser)
    parser.add_argument("-f", "--force", action="store_true", help="replace existing output files")
    add_quiet(parser)


def add_quiet(parser: argparse.ArgumentParser) -> None:
    """Add ``--quiet``."""
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def add_device(parser: argparse.ArgumentParser) -> None:
    """Add ``--device``."""
    parser.add_argument("--device", help="torch device, such as cuda or cuda:1 (default: cpu)")


def add_short_side(parser: argparse.ArgumentParser) -> None:
    """Add ``--short-side``."""
    parser.add_argument(
        "--short-side",
        type=positive_integer,
        metavar="N",
        help="first reduce an image whose shorter side is above N pixels",
    )


def add_switch(parser: argparse.ArgumentParser, flag: str, meaning: str) -> None:
    """Add a flag that is None when absent, which leaves the settings in a folder's report as they were."""
    parser.add_argument(flag, action="store_true", default=None, help=meaning)


def add_folder_options(parser: argparse.ArgumentParser) -> None:
    """Add ``--copy-others`` and ``--jobs``, for a command that converts folders."""
    add_switch(parser, "--copy-others", "copy a folder's other files, such as annotations")
    parser.add_argument(
        "-j", "--jobs", type=positive_integer, metavar="N", help="cores for a folder or shard (default: all)"
    )


def add_max_pixels(parser: argparse.ArgumentParser) -> None:
    """Add ``--max-pixels``."""
    parser.add_argument(
        "--max-pixels",
        type=_pixel_limit,
        default=argparse.SUPPRESS,
        metavar="N",
        help="refuse a larger image; 'none' lifts the limit (default: Pillow's hard limit)",
    )


def max_pixels(args: argparse.Namespace) -> int | None:
    """Return the limit that ``--max-pixels`` gave, or else the library's."""
    from torchfractal.bitstream.container import MAX_PIXELS

    return getattr(args, "max_pixels", MAX_PIXELS)


def positive_number(text: str) -> float:
    """Parse a flag's value, which must be finite and above zero."""
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a positive number, got {text!r}")


def positive_integer(text: str) -> int:
    """Parse a flag's value, which must be a whole number above zero."""
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"expected a positive integer, got {text!r}")
    return int(text)


def _pixel_limit(text: str) -> int | None:
    if text.lower() == "none":
        return None
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"expected a positive integer or 'none', got {text!r}")
    return int(text)
