"""What every paper's script works with: the images, real coding, and a report of tables and figures."""

import argparse
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

import torchfractal
from torchfractal.io.folders import list_images
from torchfractal.methods import Method


class Outcome(NamedTuple):
    """An image coded into real bytes and decoded from them."""

    code: torchfractal.FractalCode
    decoded: Tensor
    psnr: float
    seconds: float  # to encode


def round_trip(image: Tensor, method: Method[Any]) -> Outcome:
    start = time.perf_counter()
    code = torchfractal.encode(image, method)
    seconds = time.perf_counter() - start
    decoded = torchfractal.decode(code.to_bytes())
    return Outcome(code, decoded, torchfractal.psnr(image, decoded), seconds)


def centre(image: Tensor, side: int) -> Tensor:
    """The middle of ``[C, H, W]``, at most ``side`` pixels a side."""
    top, left = (max(0, length - side) // 2 for length in image.shape[1:])
    return image[:, top : top + side, left : left + side]


def grey(path: Path) -> Tensor:
    """An image file as uint8 luma ``[1, H, W]``, which is what all five papers code."""
    with Image.open(path) as image:
        return torch.from_numpy(np.array(image.convert("L")))[None]


@dataclass(frozen=True)
class Study:
    """A run of one paper's script. ``data`` holds ``classic/``, ``sipi/`` and ``train/``."""

    data: Path
    out: Path
    quick: bool = False
    failures: list[str] = field(default_factory=list)  # the targets that were missed, with their evidence

    def classic(self, name: str) -> Tensor:
        return grey(self.data / "classic" / f"{name}.png")

    def paths(self, folder: str) -> list[Path]:
        """The images of ``sipi`` or ``train``; in a quick run, about eight of them."""
        paths = list_images(self.data / folder)
        return paths[:: max(1, len(paths) // 8)] if self.quick else paths

    def say(self, text: str) -> None:
        """Print a paragraph, and add it to ``report.md``."""
        print(text, end="\n\n", flush=True)
        self.out.mkdir(parents=True, exist_ok=True)
        with (self.out / "report.md").open("a", encoding="utf-8") as report:
            report.write(text + "\n\n")

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """``say`` a Markdown table. Floats get two decimals."""
        cells = [[f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows]
        lines = ["| " + " | ".join(row) + " |" for row in [list(header), ["---"] * len(header), *cells]]
        self.say("\n".join([f"## {title}", "", *lines]))

    def verdict(
        self, target: str, holds: bool, evidence: str, *, abridged: bool = False, claimed: bool = True
    ) -> None:
        """``say`` whether a target is met. A miss is among the ``failures`` if the docs have ``claimed`` it.

        A measurement that a quick run has ``abridged`` is not the one in the docs, and is not judged.
        """
        if abridged:
            self.say(f"Target: {target}. Not judged in a quick run: {evidence}.")
            return
        self.say(f"Target: {target}. **{'Holds' if holds else 'Does not hold'}**: {evidence}.")
        if claimed and not holds:
            self.failures.append(f"{target} ({evidence})")

    def figure(self, name: str, figure: Figure) -> None:
        self.say(f"![{name}]({name}.png)")
        figure.savefig(self.out / f"{name}.png", dpi=110)


def add_study_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", type=Path, help="the folder that holds classic/, sipi/ and train/")
    parser.add_argument(
        "-o", "--out", type=Path, default=Path("results"), help="where reports and figures go"
    )
    parser.add_argument("--quick", action="store_true", help="fewer images and coarser searches")


def conduct(name: str, run: Callable[[Study], None], args: argparse.Namespace) -> list[str]:
    """Run one script, with a fresh report in its own folder, and return its ``failures``."""
    study = Study(args.data, args.out / name, args.quick)
    (study.out / "report.md").unlink(missing_ok=True)
    torch.manual_seed(0)
    run(study)
    return study.failures
