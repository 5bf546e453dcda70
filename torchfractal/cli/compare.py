"""``torchfractal compare``."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean

from torchfractal._support.messages import UsageError, complain, explain, say
from torchfractal.cli import compare_model
from torchfractal.cli.method_flags import add_default_flags, chosen_method
from torchfractal.cli.options import add_short_side, add_work_options, positive_integer, positive_number
from torchfractal.cli.paths import check_input, check_output_folder
from torchfractal.cli.streams import Input, StandardInput, parse_folder, parse_input

SUMMARY = "Measure and draw the default coder beside other codecs: by PSNR, or by a model's outputs."

_FILES = ("curves.png", "crops.png", "partition.png", "results.json")
_BPP = 0.5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input",
        type=parse_input,
        metavar="IMAGE_OR_FOLDER",
        help="a folder includes subfolders, and - is standard input; --model takes shards too",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=parse_folder,
        default=Path("comparison"),
        metavar="FOLDER",
        help="where to write the figures and the results (default: %(default)s)",
    )
    parser.add_argument(
        "--bpp",
        type=positive_number,
        metavar="N",
        help=f"file size for the crops and the partition, in bits per pixel (default: {_BPP})",
    )
    parser.add_argument(
        "--model",
        metavar="NAME",
        help="a timm model, such as resnet50: find the quality that it needs, and what that saves",
    )
    parser.add_argument(
        "--samples",
        type=positive_integer,
        metavar="N",
        help=f"images for --model (default: {compare_model.SAMPLES})",
    )
    add_short_side(parser)
    add_work_options(parser)
    add_default_flags(parser)


def run(args: argparse.Namespace) -> int:
    if args.model is not None:
        return compare_model.run(args)
    if args.samples:
        raise UsageError("--samples needs --model; without it, every image is compared")
    targets = [args.output / name for name in _FILES]
    sources = _sources(args.input, targets)
    check_output_folder(targets, args.input, replace=args.force)
    method = chosen_method(args)

    import torch

    from torchfractal._support.progress import showing, track
    from torchfractal._support.storage import write_atomically
    from torchfractal.comparison.curves import bd_rates
    from torchfractal.comparison.figures import draw_curves
    from torchfractal.comparison.peers import AVIF, AVIF_CAVEAT
    from torchfractal.comparison.report import compare, illustrate, to_json
    from torchfractal.io.files import read_reduced
    from torchfractal.io.inputs import resolve_device

    device = resolve_device(args.device, torch.device("cpu"))
    comparisons, failed = {}, {}
    pictures: tuple[bytes, ...] = ()
    with showing(not args.quiet):
        for name, source in track(sources.items(), "Images"):
            try:
                image = read_reduced(source, args.short_side).to(device)
                comparison = compare(image, method)
                pictures = pictures or illustrate(name, image, method, comparison.curves, args.bpp or _BPP)
            except (ValueError, OSError, RuntimeError, MemoryError) as error:
                if len(sources) == 1:
                    raise
                failed[name] = explain(error)
                complain("error", f"skipped {name}: {failed[name]}")
                continue
            comparisons[name] = comparison
            for peer, reason in comparison.skipped.items():
                complain("warning", f"{name}: skipped {peer}: {reason}")
    if not comparisons:
        raise ValueError(f"none of the images in {args.input} could be compared")

    curves = [comparison.curves for comparison in comparisons.values()]
    title = (args.input.resolve() if isinstance(args.input, Path) else args.input).name
    plot = draw_curves({title: curves})
    args.output.mkdir(parents=True, exist_ok=True)
    for target, data in zip(targets, (plot, *pictures, to_json(comparisons, failed, method)), strict=True):
        write_atomically(target, data)

    if not args.quiet:
        rates = bd_rates(curves)
        _print_rates(rates)
        if AVIF.name in rates:
            say(AVIF_CAVEAT)
        say(f"Wrote {', '.join(map(str, targets))}")
    return int(bool(failed))


def _sources(source: Input, targets: list[Path]) -> Mapping[str, Input]:
    """The images to compare, by name. The figures of an earlier run are not among them."""
    from torchfractal.io.folders import list_images

    if isinstance(source, StandardInput) or not source.is_dir():
        check_input(source)
        return {source.name: source}
    figures = {target.resolve() for target in targets}
    paths = [path for path in list_images(source) if path.resolve() not in figures]
    if not paths:
        raise FileNotFoundError(f"there are no images in {source}")
    return {path.relative_to(source).as_posix(): path for path in paths}


def _print_rates(rates: dict[str, list[float]]) -> None:
    if not rates:
        say("No BD-rate: no other codec shares a range of PSNR with torchfractal here.")
        return
    say("BD-rate of torchfractal (negative means smaller files at equal PSNR):")
    for peer, values in rates.items():
        say(f"  against {peer:10} {fmean(values):+6.1f}%  ({len(values)} image{'s' * (len(values) > 1)})")
