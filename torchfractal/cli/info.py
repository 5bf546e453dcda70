"""``torchfractal info``."""

import argparse
import json
import math
from collections.abc import Iterator
from typing import Any

import torchfractal
from torchfractal._support.messages import say
from torchfractal.cli.options import add_max_pixels, max_pixels
from torchfractal.cli.paths import check_input
from torchfractal.cli.streams import parse_input

SUMMARY = "Check a .frac file and describe it."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=parse_input, metavar="IN", help="a .frac file, or - for standard input")
    parser.add_argument("--json", action="store_true", help="print one JSON object, on one line")
    add_max_pixels(parser)


def run(args: argparse.Namespace) -> int:
    check_input(args.input)

    from torchfractal.codec.code import file_of
    from torchfractal.codec.inspection import exact_share, outlier_count
    from torchfractal.io.colour_chunks import CHUNKS

    code = torchfractal.load(args.input, max_pixels=max_pixels(args))
    channels, height, width = code.shape
    file = file_of(code)
    records, tiles = file.header.records, file.header.tiles
    palette, metadata = records.palette, records.metadata
    colours = len(palette.entries) // len(palette.entry_mode) if palette else 0
    resolution, shift = metadata.resolution, records.shift
    offset = shift.offset if shift else 0
    facts = {
        "file": str(args.input),
        "version": code.version,
        "width": width,
        "height": height,
        "channels": channels,
        "dtype": str(code.dtype).removeprefix("torch."),
        "bytes": len(code.to_bytes()),
        "bpp": code.bpp,
        "exact": exact_share(file),
        "max_error": records.grid.max_error if records.grid else None,
        "labels": code.labels,
        "nodata": code.nodata if code.nodata is None or math.isfinite(code.nodata) else str(code.nodata),
        "windows": [[low + offset, high + offset] for low, high in file.mapping.windows],
        "outliers": outlier_count(file),
        "tiles": len(tiles.tiling.numbers) if tiles else 1,
        "palette": {"mode": palette.mode, "colours": colours} if palette else {},
        "icc_profile_bytes": len(code.icc_profile or b""),
        "colour_chunks": [name.decode() for key, name in CHUNKS.items() if getattr(metadata, key)],
        "exif_bytes": len(metadata.exif or b""),
        "xmp_bytes": len(metadata.xmp or b""),
        "text": [entry.keyword for entry in metadata.text],
        "dpi": [resolution.x, resolution.y] if resolution and resolution.per_inch else [],
        "method": code.method.name,
        "settings": code.method.settings(),
    }
    say(json.dumps(facts) if args.json else "\n".join(_outline(facts)))
    return 0


def _outline(facts: dict[str, Any], indent: str = "") -> Iterator[str]:
    for name, value in facts.items():
        if value in (None, {}, []):
            yield f"{indent}{name}: none"
        elif isinstance(value, dict):
            yield f"{indent}{name}:"
            yield from _outline(value, indent + "  ")
        elif isinstance(value, list):
            yield f"{indent}{name}: {', '.join(map(_shown, value))}"
        else:
            yield f"{indent}{name}: {_shown(value)}"


def _shown(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
