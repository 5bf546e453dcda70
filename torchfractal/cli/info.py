"""``torchfractal info``."""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torchfractal
from torchfractal.cli.options import add_max_pixels, max_pixels
from torchfractal.cli.paths import check_input

SUMMARY = "Check a .frac file and describe it."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="IN", help="a .frac file")
    parser.add_argument("--json", action="store_true", help="print one JSON object, on one line")
    add_max_pixels(parser)


def run(args: argparse.Namespace) -> int:
    check_input(args.input)
    code = torchfractal.load(args.input, max_pixels=max_pixels(args))
    channels, height, width = code.shape
    facts = {
        "file": str(args.input),
        "version": code.version,
        "width": width,
        "height": height,
        "channels": channels,
        "dtype": str(code.dtype).removeprefix("torch."),
        "bytes": args.input.stat().st_size,
        "bpp": code.bpp,
        "icc_profile_bytes": len(code.icc_profile or b""),
        "method": code.method.name,
        "settings": code.method.settings(),
    }
    print(json.dumps(facts) if args.json else "\n".join(_outline(facts)))
    return 0


def _outline(facts: dict[str, Any], indent: str = "") -> Iterator[str]:
    for name, value in facts.items():
        if value == {}:
            yield f"{indent}{name}: none"
        elif isinstance(value, dict):
            yield f"{indent}{name}:"
            yield from _outline(value, indent + "  ")
        else:
            yield f"{indent}{name}: {value:g}" if isinstance(value, float) else f"{indent}{name}: {value}"
