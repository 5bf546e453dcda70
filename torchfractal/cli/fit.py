"""``torchfractal fit``."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torchfractal
from torchfractal._support.messages import UsageError, complain, say
from torchfractal._support.ranks import Rank
from torchfractal._support.storage import is_stream
from torchfractal.cli.method_flags import add_method_flags, chosen_method
from torchfractal.cli.options import add_work_options, positive_integer
from torchfractal.cli.paths import check_output
from torchfractal.cli.streams import Input, Output, is_standard_output, parse_folder, parse_output
from torchfractal.cli.target_flags import add_quality_flag, chosen_target

if TYPE_CHECKING:
    from torchfractal.fitting.predictor import PredictorFit
    from torchfractal.fitting.quantizer import QuantizerFit

SUMMARY = "Fit a PSNR predictor or a quantizer to a folder of images."

_DEFAULT_BITS = 3
_PLOT = ".plot.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    models = parser.add_subparsers(dest="model", metavar="MODEL", required=True)
    predictor = _add_model(models, "predictor", "Fit the PSNR predictor for a method and its settings.")
    add_quality_flag(predictor, "adaptive; default: qualities spread over the images")
    add_method_flags(predictor)
    quantizer = _add_model(
        models,
        "quantizer",
        f"Fit a quantizer for --method jacquin; by default rotated, with {_DEFAULT_BITS} bits an index.",
    )
    quantizer.add_argument(
        "--epochs", type=positive_integer, metavar="N", help="passes over the training images"
    )
    add_method_flags(quantizer, ("jacquin",))


def run(args: argparse.Namespace) -> int:
    rank = Rank.from_environment()
    args.device = rank.device(args.device)
    if rank.count == 1:
        _check_outputs(args)
        _fit(args, _images(args.input))
        return 0

    from torchfractal.fitting.sharing import from_first_rank, on_every_rank

    try:
        with in_process_group(args.device):
            from_first_rank(lambda: _check_outputs(args))
            _fit(args, on_every_rank(lambda: _images(args.input)))
    except (UsageError, ValueError, OSError):
        # Bad input stops every rank, and rank 0 says why.
        if rank.index == 0:
            raise
        return 1
    return 0


@contextmanager
def in_process_group(device: str | None) -> Iterator[None]:
    """Join torchrun's other ranks in a process group. Rank 0 prints the warnings of all, each once."""
    import torch
    import torch.distributed as dist

    from torchfractal.fitting.sharing import gather

    # An optimiser imports this, and its default arguments keep any group that exists by then. The group's
    # threads would outlive it, and could abort the process as it exits.
    import_module("torch.distributed.nn")
    on_gpu = (device or "").startswith("cuda") and torch.cuda.is_available() and dist.is_nccl_available()
    dist.init_process_group("cpu:gloo,cuda:nccl" if on_gpu else "gloo")
    heard: list[str] = []

    def hear(message: Warning | str, *_: object, **__: object) -> None:
        if dist.get_rank() == 0 and str(message) not in heard:
            complain("warning", str(message))
        heard.append(str(message))

    try:
        with warnings.catch_warnings():
            warnings.showwarning = hear
            yield
        for messages in gather(heard.copy):
            for message in messages:
                hear(message)
    finally:
        dist.destroy_process_group()


def _check_outputs(args: argparse.Namespace) -> None:
    _check_folder(args.input)
    for output in (args.output, *_plots(args.output)):
        check_output(output, args.input, replace=args.force, binary=False)


def _plots(model: Output) -> list[Path]:
    """The plot beside the model's file, or none beside a stream."""
    return [model.with_suffix(_PLOT)] if isinstance(model, Path) and not is_stream(model) else []


def _check_folder(folder: Path) -> None:
    if folder.is_file():
        raise NotADirectoryError(f"{folder} is one file; fitting needs a folder of images")
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} does not exist")


def _images(folder: Path) -> list[Path]:
    from torchfractal.io.folders import list_images

    # The plots of earlier fits are not among the images.
    images = [path for path in list_images(folder) if not path.name.endswith(_PLOT)]
    if not images:
        raise FileNotFoundError(f"there are no images in {folder}")
    return images


def _fit(args: argparse.Namespace, images: list[Path]) -> None:
    from torchfractal.fitting.sharing import from_first_rank

    options = {"holdout": args.holdout, "seed": args.seed, "device": args.device, "progress": not args.quiet}
    fit, score = (_fit_predictor if args.model == "predictor" else _fit_quantizer)(images, args, options)
    from_first_rank(lambda: _write(fit, score, args))


def _write(fit: PredictorFit | QuantizerFit, score: str, args: argparse.Namespace) -> None:
    torchfractal.save_model(fit.model, args.output)
    for plot in (plots := _plots(args.output)):
        fit.plot(plot)
    if not args.quiet:
        written = ", ".join(map(str, (args.output, *plots)))
        say(f"{args.output}: {score}\nWrote {written}", aside=is_standard_output(args.output))


def _fit_predictor(
    images: list[Path], args: argparse.Namespace, options: dict[str, Any]
) -> tuple[PredictorFit | QuantizerFit, str]:
    method = chosen_method(args)
    fit = torchfractal.fit_predictor(images, method, **chosen_target(args, method), **options)
    return fit, str(fit)


def _fit_quantizer(
    images: list[Path], args: argparse.Namespace, options: dict[str, Any]
) -> tuple[PredictorFit | QuantizerFit, str]:
    args.quantizer = args.quantizer or "rotated"
    if args.quantizer == "mean-scale":
        raise UsageError("--quantizer mean-scale has nothing to fit; choose rotated or linear")
    if not isinstance(args.quantizer, Input):
        for bits in ("scale_bits", "offset_bits"):
            if getattr(args, bits) is None:
                setattr(args, bits, _DEFAULT_BITS)
    method: Any = chosen_method(args)
    epochs = {} if args.epochs is None else {"epochs": args.epochs}
    fit = torchfractal.fit_quantizer(images, method, **epochs, **options)
    return fit, (
        f"held-out PSNR {fit.psnr_before:.2f} dB before, {fit.psnr_after:.2f} dB after; "
        f"{fit.usage.levels} levels in use, entropy {fit.usage.entropy:.2f} bits"
    )


def _add_model(models: Any, name: str, summary: str) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = models.add_parser(
        name, help=summary, description=summary, allow_abbrev=False
    )
    parser.add_argument("input", type=parse_folder, metavar="FOLDER", help="images, at any depth")
    parser.add_argument(
        "-o",
        "--output",
        type=parse_output,
        default=Path(f"{name}.json"),
        metavar="MODEL.json",
        help="the model, with MODEL.plot.png beside it, or - for standard output (default: %(default)s)",
    )
    parser.add_argument(
        "--holdout", type=_share, default=0.2, metavar="S", help="share kept for the score (default: 0.2)"
    )
    parser.add_argument("--seed", type=_seed, default=0, metavar="N", help="chooses the split (default: 0)")
    add_work_options(parser)
    return parser


def _share(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a share above 0 and below 1, such as 0.2, got {text!r}")


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected an integer, 0 or more, got {text!r}")
    return int(text)
