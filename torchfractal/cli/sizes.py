"""Wording for sizes: an image's dimensions, and a file's bytes beside those of its source."""

import argparse

from torchfractal.cli.method_flags import chosen_method

_SECTOR = 512  # bytes; no file takes less room on a disk


def dimensions(shape: tuple[int, ...]) -> str:
    """Word a ``(C, H, W)`` shape, width first."""
    channels, height, width = shape
    return f"{width}x{height}, {channels} channel{'' if channels == 1 else 's'}"


def before_and_after(before: int, after: int) -> str:
    return f"{before:,} bytes became {after:,}" + (f" ({after / before:.0%})" if before else "")


def growth_warning(before: int, after: int, args: argparse.Namespace) -> str | None:
    """What to tell someone whose files came out of ``encode`` larger than they went in."""
    if after <= max(before, _SECTOR):
        return None
    if args.lossless:
        remedy = "--lossless keeps the noise of a source such as JPEG, so leave it out, or keep the source"
    elif args.max_error is not None:
        remedy = "raise --max-error, or keep the source"
    elif chosen_method(args).takes_target:
        remedy = "a source such as JPEG is compressed already, so lower --quality, or add --short-side"
    else:
        remedy = "the papers' coders are for study, and the default one makes far smaller files"
    return f"the output is larger than the input: {before_and_after(before, after)}; {remedy}"
