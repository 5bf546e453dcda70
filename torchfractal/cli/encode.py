"""``torchfractal encode``."""

import argparse
from importlib import import_module
from pathlib import Path

from PIL import Image

from torchfractal._support.errors import warn
from torchfractal._support.files import suffix_of
from torchfractal._support.messages import say
from torchfractal.cli.method_flags import add_method_flags, chosen_method
from torchfractal.cli.options import add_jobs, add_max_pixels, add_work_options, max_pixels, positive_integer
from torchfractal.cli.paths import check_input, check_output, choose_output, is_folder
from torchfractal.cli.sizes import dimensions, growth_warning
from torchfractal.cli.streams import Input, is_standard_output, parse_input
from torchfractal.cli.target_flags import add_target_flags, chosen_target
from torchfractal.jobs.coders import Encoder

SUMMARY = "Compress an image, or a folder of images, into .frac files."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input",
        type=parse_input,
        metavar="IN",
        help="an image, a .npy array, a folder, or - for standard input",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="a file, a folder, or - for standard output (default: IN with .frac)",
    )
    parser.add_argument(
        "--metadata", action="store_true", default=None, help="keep EXIF, XMP, text and the resolution"
    )
    parser.add_argument(
        "--short-side",
        type=positive_integer,
        metavar="N",
        help="first reduce an image whose shorter side is above N pixels",
    )
    add_max_pixels(parser)
    add_work_options(parser)
    add_jobs(parser)
    add_target_flags(parser)
    add_method_flags(parser)


def run(args: argparse.Namespace) -> int:
    if is_folder(args.input):
        from torchfractal.cli.folders import convert_folder

        return convert_folder(args, lambda device: _encoder(args, device))
    check_input(args.input)
    target = choose_output(args.input, args.output, ".frac")
    check_output(target, args.input, replace=args.force)
    code = _encoder(args, args.device).encode(args.input, progress=not args.quiet)
    code.save(target)
    if Image.registered_extensions().get(suffix_of(target), "FRAC") != "FRAC":
        warn(f"{target} is a .frac file despite its name; for an image, decode it")
    before, after = _size_of(args.input), len(code.to_bytes())
    if before and (growth := growth_warning(before, after, args)):
        warn(growth)
    if not args.quiet:
        size = f"{after:,} bytes, {code.bpp:.3f} bpp"
        if before:
            size += f", {after / before:.0%} of the input's {before:,} bytes"
        say(f"{target}: {dimensions(code.shape)}, {size}", aside=is_standard_output(target))
    return 0


def _size_of(source: Input) -> int:
    """In bytes; 0 for a named pipe, which cannot tell."""
    return source.stat().st_size if isinstance(source, Path) else len(source.read_bytes())


def _encoder(args: argparse.Namespace, device: str | None) -> Encoder:
    import_module("torchfractal.codec.encoding")  # once, for all workers
    method = chosen_method(args)
    return Encoder(
        method, chosen_target(args, method), bool(args.metadata), args.short_side, max_pixels(args), device
    )
