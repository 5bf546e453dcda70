"""``torchfractal decode``."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import torchfractal
from torchfractal._support.files import suffix_of
from torchfractal._support.messages import UsageError, say
from torchfractal.cli.options import (
    add_folder_options,
    add_max_pixels,
    add_work_options,
    max_pixels,
    positive_integer,
)
from torchfractal.cli.paths import check_input, check_output, choose_output, is_dataset
from torchfractal.cli.sizes import dimensions
from torchfractal.cli.streams import is_standard_output, parse_input
from torchfractal.cli.target_flags import add_quality_flag
from torchfractal.io.extensions import TAKE_QUALITY, format_of, image_suffixes
from torchfractal.jobs.names import DecodedNames

if TYPE_CHECKING:
    from torchfractal.jobs.decoder import Decoder

SUMMARY = "Turn a .frac file, or those in a folder or in shards, back into images."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input",
        type=parse_input,
        metavar="IN",
        help="a .frac file, a .tar or .parquet shard, a folder, or - for standard input",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="a file, whose extension sets the format, a folder, or - for standard output "
        "(default: IN with .png, or with .tiff or .npy for what PNG cannot hold)",
    )
    parser.add_argument(
        "--format",
        type=_suffix,
        metavar="NAME",
        help="such as jpeg, which gives a dataset its original names back, or webp (default: png)",
    )
    add_quality_flag(parser, "for JPEG, AVIF and WebP; default: 95, and WebP without loss")
    parser.add_argument(
        "--crop",
        type=int,
        nargs=4,
        metavar=("TOP", "LEFT", "HEIGHT", "WIDTH"),
        help="decode only this rectangle",
    )
    resizing = parser.add_mutually_exclusive_group()
    resizing.add_argument(
        "--scale",
        type=float,
        default=1.0,
        help="decode this many times as large, such as 2 or 0.5 (default: 1)",
    )
    resizing.add_argument(
        "--size", type=positive_integer, nargs=2, metavar=("HEIGHT", "WIDTH"), help="resize to this"
    )
    parser.add_argument("--passes", type=int, metavar="N", help="apply the maps exactly N times")
    add_max_pixels(parser)
    add_work_options(parser)
    add_folder_options(parser)


def run(args: argparse.Namespace) -> int:
    if is_dataset(args.input):
        from torchfractal.cli.folders import convert_folder

        _check_quality(args, args.format)
        return convert_folder(args, DecodedNames(args.format), lambda device: _decoder(args, device))
    check_input(args.input)

    from torchfractal.jobs.decoder import image_suffix

    decoder = _decoder(args, args.device)
    code = decoder.open(args.input)
    # With a format, a.jpg.frac becomes a.jpg again, and not a.jpg.jpg.
    is_restored = args.format and format_of(suffix_of(Path(str(args.input)).stem)) == format_of(args.format)
    target = choose_output(args.input, args.output, "" if is_restored else args.format or image_suffix(code))
    if args.format and format_of(suffix_of(target)) not in (None, format_of(args.format)):
        raise UsageError(f"{target} names another format than --format does; give only one of them")
    _check_quality(args, args.format or suffix_of(target))
    check_output(target, args.input, replace=args.force)
    picture = decoder.decode(code, args.input, progress=not args.quiet)
    decoder.write(picture, code, target, args.format)
    if not args.quiet:
        say(f"{target}: {dimensions(picture.pixels.shape)}", aside=is_standard_output(target))
    return 0


def _suffix(text: str) -> str:
    """Parse the name or the extension of a format, and return its usual extension."""
    suffix = f".{text.lower().removeprefix('.')}"
    if not (format_of(suffix) and suffix in image_suffixes() | {".npy"}):
        raise argparse.ArgumentTypeError(f"expected an image format, such as jpeg, png or tiff, got {text!r}")
    return ".jpg" if suffix == ".jpeg" else suffix


def _check_quality(args: argparse.Namespace, suffix: str | None) -> None:
    if args.quality and format_of(suffix or "") not in TAKE_QUALITY:
        raise UsageError("--quality is for a lossy format; add --format jpeg, avif or webp")


def _decoder(args: argparse.Namespace, device: str | None) -> "Decoder":
    from torchfractal.images.view import check_view
    from torchfractal.jobs.decoder import Decoder

    # Decoding nothing checks the flags, so that a wrong one is not reported for every file.
    torchfractal.decode([], device=device, passes=args.passes)
    view = check_view(args.crop, args.scale, args.size)
    return Decoder(view, args.passes, max_pixels(args), device, args.format, args.quality)
