"""``torchfractal decode``."""

import argparse

import torchfractal
from torchfractal._support.messages import say
from torchfractal.cli.options import add_jobs, add_max_pixels, add_work_options, max_pixels, positive_integer
from torchfractal.cli.paths import check_input, check_output, choose_output, is_folder
from torchfractal.cli.sizes import dimensions
from torchfractal.cli.streams import is_standard_output, parse_input
from torchfractal.jobs.coders import Decoder, image_suffix

SUMMARY = "Turn a .frac file, or a folder of them, back into images."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input", type=parse_input, metavar="IN", help="a .frac file, a folder, or - for standard input"
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="a file, whose extension sets the format, a folder, or - for standard output "
        "(default: IN with .png)",
    )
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
    add_jobs(parser)


def run(args: argparse.Namespace) -> int:
    if is_folder(args.input):
        from torchfractal.cli.folders import convert_folder

        return convert_folder(args, lambda device: _decoder(args, device))
    check_input(args.input)
    decoder = _decoder(args, args.device)
    code = decoder.open(args.input)
    target = choose_output(args.input, args.output, image_suffix(code))
    check_output(target, args.input, replace=args.force)

    from torchfractal.io.files import write_picture

    picture = decoder.decode(code, args.input, progress=not args.quiet)
    write_picture(picture, target)
    if not args.quiet:
        say(f"{target}: {dimensions(picture.pixels.shape)}", aside=is_standard_output(target))
    return 0


def _decoder(args: argparse.Namespace, device: str | None) -> Decoder:
    from torchfractal.images.view import check_view

    # Decoding nothing checks the flags, so that a wrong one is not reported for every file.
    torchfractal.decode([], device=device, passes=args.passes)
    return Decoder(check_view(args.crop, args.scale, args.size), args.passes, max_pixels(args), device)
