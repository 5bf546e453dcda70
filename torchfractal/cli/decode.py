"""``torchfractal decode``."""

import argparse
from contextlib import suppress
from pathlib import Path

import torchfractal
from torchfractal.cli.jobs.coders import Decoder
from torchfractal.cli.messages import dimensions
from torchfractal.cli.options import add_jobs, add_max_pixels, add_work_options, max_pixels
from torchfractal.cli.paths import check_input, check_output, choose_output

SUMMARY = "Turn a .frac file, or a folder of them, back into images."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="IN", help="a .frac file, or a folder")
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="a file, whose extension sets the format, or a folder (default: IN with .png)",
    )
    parser.add_argument("--scale", type=float, default=1.0, help="resolution, such as 2 or 0.5 (default: 1)")
    parser.add_argument("--passes", type=int, metavar="N", help="apply the maps exactly N times")
    add_max_pixels(parser)
    add_work_options(parser)
    add_jobs(parser)


def run(args: argparse.Namespace) -> int:
    if args.input.is_dir():
        from torchfractal.cli.folders import convert_folder

        return convert_folder(args, lambda device: _decoder(args, device))
    check_input(args.input)
    target = choose_output(args.input, args.output, _default_suffix(args.input))
    check_output(target, args.input, replace=args.force)

    from torchfractal.codec.decoding import decode_picture
    from torchfractal.images.files import write_picture

    limit = max_pixels(args)
    code = torchfractal.load(args.input, max_pixels=limit)
    picture = decode_picture(
        code, args.scale, args.device, passes=args.passes, max_pixels=limit, progress=not args.quiet
    )
    write_picture(picture, target)
    if not args.quiet:
        print(f"{target}: {dimensions(picture.pixels.shape)}")
    return 0


def _default_suffix(source: Path) -> str:
    """PNG, but for indices with an alpha channel, which only TIFF holds."""
    from torchfractal.bitstream import container

    if source.is_file():  # A pipe can be read only once.
        with suppress(torchfractal.FormatError):  # Loading the file reports it.
            palette = container.unpack(source.read_bytes())[0].records.palette
            if palette and palette.mode == "PA":
                return ".tiff"
    return ".png"


def _decoder(args: argparse.Namespace, device: str | None) -> Decoder:
    # Decoding nothing checks the flags, so that a wrong one is not reported for every file.
    torchfractal.decode([], args.scale, device, passes=args.passes)
    return Decoder(args.scale, args.passes, max_pixels(args), device)
