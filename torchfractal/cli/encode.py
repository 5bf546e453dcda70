"""``torchfractal encode``."""

import argparse
import os
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from PIL import Image

from torchfractal._support.errors import warn
from torchfractal._support.files import suffix_of
from torchfractal._support.messages import say
from torchfractal.cli.method_flags import add_method_flags, chosen_method
from torchfractal.cli.options import (
    add_folder_options,
    add_max_pixels,
    add_short_side,
    add_switch,
    add_work_options,
    max_pixels,
)
from torchfractal.cli.paths import check_input, check_output, choose_output, is_dataset, is_folder
from torchfractal.cli.sizes import dimensions, growth_warning
from torchfractal.cli.streams import Input, is_standard_output, parse_input
from torchfractal.cli.target_flags import add_target_flags, chosen_target
from torchfractal.jobs.names import EncodedNames

if TYPE_CHECKING:
    from torchfractal.jobs.encoder import Encoder

SUMMARY = "Compress an image, a folder, or the images in .tar and .parquet shards."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input",
        type=parse_input,
        metavar="IN",
        help="an image, a .npy array, a .tar or .parquet shard, a folder, or - for standard input",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="a file, a folder, or - for standard output (default: IN with .frac)",
    )
    add_short_side(parser)
    parser.add_argument(
        "--labels",
        action="append",
        metavar="GLOB",
        help="keep the images whose name, folder or column matches exactly, and never blend them; repeatable",
    )
    parser.add_argument("--nodata", type=_number, metavar="V", help="the value of samples that have no data")
    add_switch(parser, "--keep-names", "leave 1.jpg as 1.jpg, for loaders that open images with Pillow")
    add_switch(parser, "--metadata", "keep EXIF, XMP, text and the resolution")
    add_switch(parser, "--no-rotate", "leave pixels as they are stored, whatever their EXIF orientation")
    add_switch(parser, "--allow-truncated", "take a JPEG or PNG file that ends too early")
    add_max_pixels(parser)
    add_work_options(parser)
    add_folder_options(parser)
    add_target_flags(parser)
    add_method_flags(parser)


def run(args: argparse.Namespace) -> int:
    if args.labels and is_folder(args.input):
        args.labels = [_within(args.input, glob) for glob in args.labels]
    if is_dataset(args.input):
        from torchfractal.cli.folders import convert_folder

        # Arrays beside a dataset's images are mostly annotations, which must not be coded with loss.
        takes_arrays = not args.copy_others or bool(args.lossless) or args.max_error is not None
        naming = EncodedNames(bool(args.keep_names), takes_arrays, tuple(args.labels or ()))
        return convert_folder(args, naming, lambda device: _encoder(args, device))
    check_input(args.input)
    target = choose_output(
        args.input, args.output, Path(str(args.input)).suffix if args.keep_names else ".frac"
    )
    check_output(target, args.input, replace=args.force)
    code, stored = _encoder(args, args.device).encode(
        args.input, Path(str(args.input)).as_posix(), progress=not args.quiet
    )
    code.save(target)
    if args.labels and not code.labels:
        warn(f"--labels matches no part of the name {args.input}, so it was coded like any image")
    if Image.registered_extensions().get(suffix_of(target), "FRAC") != "FRAC" and not args.keep_names:
        warn(f"{target} is a .frac file despite its name; for an image, decode it")
    before, after = _size_of(args.input), len(code.to_bytes())
    if before and (growth := growth_warning(before, after, args)):
        warn(growth)
    if not args.quiet:
        size = f"{after:,} bytes, {code.bpp:.3f} bpp"
        if before:
            size += f", {after / before:.0%} of the input's {before:,} bytes"
        if stored.orientation in range(2, 9) and not args.no_rotate:
            size += "; turned upright by its EXIF tag"
        say(f"{target}: {dimensions(code.shape)}, {size}", aside=is_standard_output(target))
    return 0


def _within(folder: Path, glob: str) -> str:
    """A glob as it applies to the names within a folder, even if it was typed from outside."""
    return glob.replace(os.sep, "/").removeprefix("./").removeprefix(f"{folder.as_posix()}/") or "*"


def _number(text: str) -> float:
    """Parse a flag's value. A whole number stays an int, since a float would round one of 64 bits."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    raise argparse.ArgumentTypeError(f"expected a number, got {text!r}")


def _size_of(source: Input) -> int:
    """In bytes; 0 for a named pipe, which cannot tell."""
    return source.stat().st_size if isinstance(source, Path) else len(source.read_bytes())


def _encoder(args: argparse.Namespace, device: str | None) -> "Encoder":
    from torchfractal.jobs.encoder import Encoder

    import_module("torchfractal.codec.encoding")  # once, for all workers
    method = chosen_method(args)
    return Encoder(
        method,
        chosen_target(args, method),
        bool(args.metadata),
        args.short_side,
        max_pixels(args),
        device,
        tuple(args.labels or ()),
        args.nodata,
        rotate=not args.no_rotate,
        allow_truncated=bool(args.allow_truncated),
    )
