"""``torchfractal predict``."""

import argparse
import io
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import torchfractal
from torchfractal._support.files import named_file
from torchfractal._support.messages import complain, explain, say
from torchfractal._support.ranks import Rank
from torchfractal.cli.method_flags import add_method_flags, chosen_method
from torchfractal.cli.options import add_device, add_short_side, positive_number
from torchfractal.cli.paths import check_input, is_dataset
from torchfractal.cli.streams import Input, StandardInput, parse_input
from torchfractal.cli.target_flags import add_quality_flag, chosen_target
from torchfractal.jobs.names import EncodedNames
from torchfractal.jobs.rendezvous import with_all_ranks
from torchfractal.jobs.report import size_in, stamp
from torchfractal.shards import is_shard, shard_format

SUMMARY = "Predict the PSNR and the size that images would have after coding."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input",
        type=parse_input,
        metavar="IN",
        help="an image, a shard, a folder with its subfolders, or - for standard input",
    )
    question = parser.add_mutually_exclusive_group()
    question.add_argument(
        "--estimator",
        choices=("learned", "full", "llpace", "sample", "two-pass"),
        help="which blocks to search: none, all, the busiest, a sample, or all with two passes of the maps "
        "(default: chosen by the method)",
    )
    question.add_argument(
        "--at-least", type=positive_number, metavar="DB", help="only decide whether the PSNR reaches DB"
    )
    parser.add_argument(
        "--predictor",
        type=parse_input,
        metavar="MODEL.json",
        help="from 'fit predictor' (default: the built-in)",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object an image, one a line")
    add_short_side(parser)
    add_device(parser)
    add_quality_flag(parser, "adaptive; default: 75")
    add_method_flags(parser)


@with_all_ranks
def run(args: argparse.Namespace) -> int:
    rank = Rank.from_environment()
    has_total = is_dataset(args.input) and not args.json
    paths = _images(args.input)[rank.index :: rank.count]

    from torchfractal.io.files import read_reduced

    device = rank.device(args.device)
    method = chosen_method(args)
    options = {"predictor": _predictor(args.predictor), "device": device, **chosen_target(args, method)}
    failed, found, sources = False, [], 0
    for path, size in _with_members(paths):
        # Only reading is forgiven: a wrong estimator or device would fail alike for every image.
        try:
            image = read_reduced(path, args.short_side)
        except (ValueError, OSError, MemoryError) as error:
            failed = True
            complain("error", explain(error))
            continue
        if args.at_least is None:
            prediction = torchfractal.predict_psnr(image, method, args.estimator, **options)
            facts, line = _prediction(prediction, math.prod(image.shape[1:]))
            found.append(facts)
            sources += size
        else:
            facts, line = _decision(torchfractal.meets_psnr(image, args.at_least, method, **options), args)
        name = path.name if isinstance(path, io.BytesIO) else str(path)
        say(json.dumps({"file": name, **facts}) if args.json else f"{name}: {line}")
    if found and has_total:
        say(_total(found, sources, rank))
    return int(failed)


def _images(source: Input) -> Sequence[Input]:
    if isinstance(source, StandardInput) or not source.is_dir():
        check_input(source)
        return [source]

    from torchfractal.io.folders import list_images_and_shards

    images, shards = list_images_and_shards(source)
    if not (paths := images + shards):
        raise FileNotFoundError(f"there are no images in {source}")
    return paths


def _with_members(paths: Sequence[Input]) -> Iterator[tuple[Input | io.BytesIO, int]]:
    """Each image with its bytes, and in place of a shard the images that it holds."""
    for path in paths:
        if isinstance(path, Path) and is_shard(path):
            for member in filter(EncodedNames().takes_member, shard_format(path).members(path)):
                yield named_file(member.read(), f"{path}/{member.name}"), member.size
        else:
            yield path, size_in(stamp(path)) if isinstance(path, Path) else 0


def _predictor(path: Input | None) -> Any:
    if path is None:
        return None
    model = torchfractal.load_model(path)
    if not isinstance(model, torchfractal.nn.PSNRPredictor):
        raise ValueError(f"{path} holds a quantizer, not a predictor; pass it with --quantizer")
    return model


def _prediction(prediction: Any, pixels: int) -> tuple[dict[str, Any], str]:
    (low, high), bpp = prediction.interval, prediction.bpp
    facts = {
        "psnr": _number(prediction.psnr),
        "interval": [_number(low), _number(high)],
        "bpp": bpp,
        "bytes": bpp and round(bpp * pixels / 8),
        "acer": prediction.acer,
        "fraction": prediction.fraction,
        "estimator": prediction.estimator,
        "measured": prediction.measured,
    }
    size = f"{bpp:.3f} bpp, " if bpp else ""
    how = _searched(prediction.fraction) + ", measured by decoding" * prediction.measured
    return facts, f"{prediction.psnr:.2f} dB ({low:.2f} to {high:.2f}), {size}{how}"


def _total(found: Sequence[dict[str, Any]], sources: int, rank: Rank) -> str:
    """The last line for a folder, whose ``sources`` have this many bytes.

    The size is left out if an estimator does not tell it.
    """
    sizes = [facts["bytes"] for facts in found]
    lossy = [facts["psnr"] for facts in found if facts["acer"] or facts["interval"][1] is not None]
    parts = [
        f"{len(found)} image{'s' * (len(found) > 1)}",
        f"about {sum(sizes):,} bytes, {sum(sizes) / sources:.0%} of the sources' {sources:,}"
        if all(sizes)
        else "",
        f"mean PSNR {fmean(lossy):.2f} dB" if lossy else "",
        f"not counting {len(found) - len(lossy)} coded exactly" if len(lossy) < len(found) else "",
    ]
    whose = "Total" if rank.count == 1 else f"Total of rank {rank.index}"
    return f"{whose}: {', '.join(filter(None, parts))}"


def _decision(decision: Any, args: argparse.Namespace) -> tuple[dict[str, Any], str]:
    facts = {
        "at_least": args.at_least,
        "meets": bool(decision),
        "psnr": _number(decision.psnr),
        "fraction": decision.fraction,
    }
    return facts, f"{'meets' if decision else 'misses'} {args.at_least:g} dB, {_searched(decision.fraction)}"


def _searched(fraction: float) -> str:
    return f"{fraction:.0%} of blocks searched" if fraction else "without coding"


def _number(value: float | None) -> float | None:
    """JSON has no infinity."""
    return value if value is not None and math.isfinite(value) else None
