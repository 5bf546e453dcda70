"""Fit the adaptive coder's tables: ``python -m experiments.fitting.adaptive TRAIN TABLE ...``.

The rates only guide the encoder, so they are replaced in the package. The others are part of the file format:
they go to the ``--output`` folder, from which a new version of the format can take them.
"""

import argparse
import io
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from tqdm import tqdm

from experiments.fitting.priors import fit_priors, fit_rates
from experiments.fitting.restoration import Example, train_filter
from experiments.fitting.secondary import fit_secondary, residual_spectra
from torchfractal._support.heap import expect_large_blocks
from torchfractal._support.storage import write_atomically
from torchfractal.io.folders import list_images
from torchfractal.io.pillow import from_pil
from torchfractal.kernels.jit import Array
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.encoder import rates
from torchfractal.methods.adaptive.format import restoration, synthesis, tables
from torchfractal.methods.adaptive.format.tree import Tree
from torchfractal.methods.target import Target

# The coders whose files each set of tables serves.
CODERS = {
    "hybrid": Adaptive(),
    "perceptual": Adaptive(tune="perceptual"),
    "models": Adaptive(tune="models"),  # It has only rates of its own.
    "transform": Adaptive(fractal=False),
    "pure": Adaptive(residual=False),
}
# The filters that are trained on each coder's files, and their stages.
_FILTERS = {"hybrid": {"hybrid": 1, "large": 5}, "perceptual": {"perceptual": 1}}
_EFFORTS = (2, 5, 5, 5, 6)  # drawn from, so that the tables suit files with and without secondary transforms


class Coded(NamedTuple):
    tree: Tree
    decoded: Tensor  # [C, H, W] before the filter
    errors: Tensor  # [C, H, W]

    @classmethod
    def of(cls, tree: Tree, images: Tensor) -> "Coded":
        system = synthesis.system_of(tree, tree.roots, tree.tiers)
        decoded = system.attractor()
        return cls(tree, decoded, system.planes_of(images) - decoded)


def varied(path: Path, longest: int) -> Tensor:
    """A square ``[C, H, W]`` of an image, in colour or grey, turned, shifted and resized at random."""
    image = Image.open(path).convert(random.choice(["L", "RGB", "RGB"]))
    image = image.transpose(random.choice(list(Image.Transpose)))
    # The training images are sharp reductions. Enlarging some stands in for softer cameras and scans.
    zoom = random.choice([1, 1, 1, 1.25, 1.6])
    image = image.resize((round(image.width * zoom), round(image.height * zoom)), Image.Resampling.LANCZOS)
    side = min(longest, min(image.size) // 64 * 64)
    left, top = (random.randint(0, length - side) for length in image.size)
    return from_pil(image.crop((left, top, left + side, top + side))).pixels


def coded_images(paths: Sequence[Path], method: Adaptive) -> Iterator[Coded]:
    """Each at a random quality."""
    for path in tqdm(paths, mininterval=20):
        images = varied(path, 448).float()[None]
        coder = replace(method, effort=random.choice(_EFFORTS))
        tree, (exact,), _ = coder.choose_at(images, Target(random.uniform(8, 92)), [None])
        if tree and not exact:
            yield Coded.of(tree, images)


def filter_example(coded: Coded) -> Example:
    channels = len(coded.decoded)
    weight = torch.tensor([1, 1, 1, 1, *[4 * (channels == 3)] * 2]) / (
        4 * coded.errors.square().mean() * channels + 0.02
    )
    cells, errors = (restoration.to_cells(planes[None])[0] for planes in coded[1:])
    return Example(cells, restoration.leaf_classes(coded.tree.tiers)[0], errors, weight)


def fit(table: str, coder: str, images: Sequence[Coded], steps: int) -> dict[str, Array]:
    """The arrays that a coder adds to a table's file, by their keys."""
    if coder == "models" and table != "rates":
        return {}
    if table == "secondary":  # all coders share them
        spectra = (residual_spectra(coded.tree, coded.errors) for coded in images)
        return fit_secondary(list(spectra)) if coder == "hybrid" else {}
    if table == "filter":
        examples, filters = list(map(filter_example, images)), _FILTERS.get(coder, {})
        fitted = {
            name: train_filter(examples, stages, round(steps / stages**0.5), coder == "perceptual")
            for name, stages in filters.items()
        }
    else:
        fitted = {coder: (fit_priors if table == "priors" else fit_rates)([coded.tree for coded in images])}
    return {f"{name}/{key}": array for name, arrays in fitted.items() for key, array in arrays.items()}


def destination(table: str, output: Path) -> Path:
    """Where a table is written, which is never over one of a released format."""
    path = rates.PATH if table == "rates" else output / f"{table}.npz"
    if any(folder.resolve() in path.resolve().parents for folder in tables.RELEASED):
        raise ValueError(f"{output} holds the tables of a released format; choose another --output")
    return path


def update(path: Path, arrays: dict[str, Any]) -> None:
    """Add ``arrays`` to those of a file, in place of all that it has for the same coder."""
    if path.exists():
        with np.load(path) as kept:
            coders = {key.split("/")[0] for key in arrays}
            arrays = {key: kept[key] for key in kept if key.split("/")[0] not in coders} | arrays
    np.savez_compressed(buffer := io.BytesIO(), **arrays)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, buffer.getvalue())


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", type=Path, help="a folder of photographs, at least 128 pixels a side")
    parser.add_argument(
        "tables", nargs="+", choices=["secondary", "rates", "priors", "filter"], help="what to fit"
    )
    parser.add_argument("--coders", nargs="+", choices=CODERS, default=list(CODERS), help="default: all")
    parser.add_argument("--versions", type=int, default=3, help="codings of each image (default: 3)")
    parser.add_argument("--steps", type=int, default=24_000, help="of training a filter of one stage")
    parser.add_argument(
        "--output", type=Path, default=Path("results", "tables"), help="for all but the rates"
    )
    args = parser.parse_args(argv)
    try:
        paths = {table: destination(table, args.output) for table in args.tables}
    except ValueError as error:
        parser.error(str(error))
    expect_large_blocks()
    for name in args.coders:
        random.seed(name)
        torch.manual_seed(0)
        images = list(coded_images(list_images(args.train) * args.versions, CODERS[name]))
        for table, path in paths.items():
            update(path, fit(table, name, images, args.steps))


if __name__ == "__main__":
    main()
