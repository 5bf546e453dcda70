"""``torchfractal compare --model``."""

import argparse
import json
from pathlib import Path
from typing import Any

import torchfractal
from torchfractal._support.messages import UsageError, say
from torchfractal._support.storage import write_atomically
from torchfractal.cli.method_flags import chosen_method
from torchfractal.cli.paths import check_output_folder

SAMPLES = 100
_FILES = "features.png", "features.json"


def run(args: argparse.Namespace) -> int:
    if not isinstance(args.input, Path):
        raise UsageError("--model draws a sample from a folder or a shard, which standard input is not")
    if args.bpp:
        raise UsageError("--bpp sizes the crops, which --model does not draw; leave it out")
    if not args.input.exists():
        raise FileNotFoundError(f"{args.input} does not exist")
    figure, numbers = targets = [args.output / name for name in _FILES]
    check_output_folder(targets, args.input, replace=args.force)
    args.tune = args.tune or "models"
    method: Any = chosen_method(args)

    import torch

    from torchfractal._support.heap import expect_large_blocks
    from torchfractal.io.inputs import resolve_device

    expect_large_blocks()
    device = resolve_device(args.device, torch.device("cpu"))
    result = torchfractal.compare(
        args.input,
        _pretrained(args.model).to(device),
        short_side=args.short_side,
        samples=args.samples or SAMPLES,
        method=method,
        progress=not args.quiet,
    )
    args.output.mkdir(parents=True, exist_ok=True)
    result.plot(figure)
    facts = vars(result) | {"rows": [row._asdict() for row in result.rows], "model": args.model}
    write_atomically(numbers, json.dumps(facts, indent=2).encode())
    if not args.quiet:
        say(f"Wrote {figure}, {numbers}\n\n{result}")
    return 0


def _pretrained(name: str) -> Any:
    """A timm model with its weights, which are downloaded unless they are in Hugging Face's cache."""
    try:
        import timm
    except ImportError as error:
        raise ImportError('--model needs timm, the extra "timm"; pip install timm') from error
    try:
        return timm.create_model(name, pretrained=True)
    except Exception as error:  # timm and the hub raise a dozen types.
        cause = str(error).strip().partition("\n")[0]
        raise ValueError(
            f"timm cannot load {name}: {cause}; timm.list_models(pretrained=True) has the names"
        ) from error
