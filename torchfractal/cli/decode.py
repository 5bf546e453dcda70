"""``torchfractal decode``."""

import argparse
from pathlib import Path

import torchfractal
from torchfractal.cli.messages import dimensions
from torchfractal.cli.options import add_max_pixels, add_work_options, max_pixels
from torchfractal.cli.paths import check_input, check_output, choose_output

SUMMARY = "Turn a .frac file back into an image."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="IN", help="a .frac file")
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="a file, whose extension sets the format, or a folder (default: IN with .png)",
    )
    parser.add_argument("--scale", type=float, default=1, help="resolution, such as 2 or 0.5 (default: 1)")
    parser.add_argument("--passes", type=int, metavar="N", help="apply the maps exactly N times")
    add_max_pixels(parser)
    add_work_options(parser)


def run(args: argparse.Namespace) -> int:
    check_input(args.input)
    target = choose_output(args.input, args.output, ".png")
    check_output(target, args.input, replace=args.force)
    limit = max_pixels(args)
    code = torchfractal.load(args.input, max_pixels=limit)
    image = torchfractal.decode(
        code, args.scale, args.device, passes=args.passes, max_pixels=limit, progress=not args.quiet
    )
    torchfractal.write_image(image, target, icc_profile=code.icc_profile)
    if not args.quiet:
        print(f"{target}: {dimensions(image.shape)}")
    return 0
