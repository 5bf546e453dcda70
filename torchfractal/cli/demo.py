"""``torchfractal demo``."""

import argparse
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING

import torchfractal
from torchfractal._support.messages import UsageError, say
from torchfractal.cli.method_flags import add_method_flags, chosen_method
from torchfractal.cli.options import add_work_options
from torchfractal.cli.paths import check_input, check_output_folder
from torchfractal.cli.sizes import dimensions
from torchfractal.cli.streams import Input, parse_folder, parse_input
from torchfractal.cli.target_flags import add_target_flags, chosen_target

if TYPE_CHECKING:
    from torchfractal.images.picture import Picture

SUMMARY = "Encode and decode a photograph, and draw how the picture emerges."

_FOLDER = Path("demo")
_FILES = ("encoded.frac", "decoded.png", "figure.png")

# Grey, RGB, and either with alpha: what a PNG holds and a figure can show.
_MAX_CHANNELS = 4

# The sample is a JPEG file. At the default quality the partition only retraces that file's 8×8 grid.
_SAMPLE_QUALITY = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "image",
        nargs="?",
        type=parse_input,
        metavar="IMAGE",
        help=f"an image, or - for standard input (default: a sample photograph at quality {_SAMPLE_QUALITY})",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=parse_folder,
        metavar="FOLDER",
        help=f"where to write {', '.join(_FILES)}. In the default folder, {_FOLDER}/, every run replaces "
        "these three files; in a folder that you name, only --force does",
    )
    add_work_options(parser)
    add_target_flags(parser)
    add_method_flags(parser)


def run(args: argparse.Namespace) -> int:
    if args.max_error is not None:
        raise UsageError("--max-error codes measurements, without maps for the demo to show; use 'encode'")
    source = args.image or _sample_photograph()
    check_input(source)
    folder = args.output or _FOLDER
    code_path, decoded_path, figure_path = targets = [folder / name for name in _FILES]
    check_output_folder(targets, source, replace=args.force or args.output is None)
    method = chosen_method(args)
    target = chosen_target(args, method)
    if args.image is None and method.takes_target:
        target = target or {"quality": _SAMPLE_QUALITY}

    from torchfractal._support.progress import showing
    from torchfractal._support.storage import write_atomically
    from torchfractal.cli.demo_figure import draw_decoding
    from torchfractal.io.files import write_picture
    from torchfractal.kernels import loading
    from torchfractal.kernels.precompile import prepare
    from torchfractal.methods import Adaptive

    picture = _ordinary_picture(source, bool(args.lossless))
    original = picture.pixels

    # Naming the functions imports them, which should not count as coding time.
    encode, decode = torchfractal.encode, torchfractal.decode
    loading.is_announced.set()  # The demo has a bar and a line for that.
    began, missed_before = perf_counter(), len(loading.misses)
    if isinstance(method, Adaptive) and not args.lossless:
        with showing(not args.quiet):
            prepare("encode")
    while True:
        started, missed = perf_counter(), len(loading.misses)
        code = encode(picture, method, **target, device=args.device, progress=not args.quiet)
        data = code.to_bytes()
        encoded = perf_counter()
        decoded = decode(data, device=args.device, progress=not args.quiet).cpu()
        finished = perf_counter()
        # A run that had to wait for further kernels was part of compiling, and says nothing of coding.
        if args.quiet or len(loading.misses) == missed:
            break

    size = f"{len(data):,} bytes, {code.bpp:.3f} bpp"
    figure = draw_decoding(original, code, decoded, size)
    folder.mkdir(parents=True, exist_ok=True)
    write_picture(picture._replace(pixels=decoded), decoded_path)
    write_atomically(code_path, data)
    write_atomically(figure_path, figure)

    if not args.quiet:
        if missed > missed_before:
            say(f"Compiled in {started - began:.0f} s for this processor; the times below leave that out")
        say(f"Image    {source.name}: {dimensions(code.shape)}")
        say(f"Size     {size} (raw pixels: {decoded.nbytes:,} bytes)")
        say(f"PSNR     {float(torchfractal.psnr(original, decoded)):.2f} dB")
        say(f"Time     {encoded - started:.2f} s to encode, {finished - encoded:.2f} s to decode")
        say(f"Encoded  {code_path}\nDecoded  {decoded_path}\nFigure   {figure_path}")
    return 0


def _ordinary_picture(source: Input, lossless: bool) -> "Picture":
    """Measurements are refused, since a PNG file cannot hold them and they have no white to draw."""
    from torchfractal.images.picture import converted, is_in_range
    from torchfractal.io.files import read_stored
    from torchfractal.io.orientation import upright

    picture = upright(read_stored(source, lossless=lossless, metadata=False))
    if (channels := len(picture.pixels)) > _MAX_CHANNELS:
        raise ValueError(f"the demo shows at most {_MAX_CHANNELS} channels, got {channels}; use 'encode'")
    if is_in_range(picture.pixels):
        picture = converted(picture, lossless)
    if picture.raw:
        dtype = str(picture.pixels.dtype).removeprefix("torch.")
        raise ValueError(
            f"the demo shows pictures, got measurements in {dtype}; "
            "use 'encode' with --max-error or --lossless"
        )
    return picture


def _sample_photograph() -> Path:
    import matplotlib

    path = Path(matplotlib.get_data_path(), "sample_data", "grace_hopper.jpg")
    if not path.exists():
        raise FileNotFoundError("this matplotlib has no sample photograph; run 'torchfractal demo IMAGE'")
    return path
