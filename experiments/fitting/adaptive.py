"""Fit the adaptive coder's tables: ``python -m experiments.fitting.adaptive TRAIN rates priors filter``.

The rates only guide the encoder, so they are replaced in the package. The priors and the filter are part of
the file format: they go to the ``--output`` folder, from which a new version of the format can take them.
"""

import argparse
import io
import random
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from tqdm import tqdm

from experiments.fitting.priors import fit_priors, fit_rates
from experiments.fitting.restoration import Example, train_filter
from torchfractal._support.storage import write_atomically
from torchfractal.images.folders import list_images
from torchfractal.images.pillow import from_pil
from torchfractal.kernels.jit import Array
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.encoder import rates
from torchfractal.methods.adaptive.encoder.quality import quality_step
from torchfractal.methods.adaptive.format import restoration, tables
from torchfractal.methods.adaptive.format.parts import Symbols
from torchfractal.methods.adaptive.format.tree import Tree
from torchfractal.ops.constants import forget_constants

# Each set of tools, and how many coded versions of every image it is fitted to.
_MODES = {Adaptive(): 3, Adaptive(fractal=False): 2, Adaptive(residual=False): 1}


def coded_images(paths: Sequence[Path], method: Adaptive, versions: int) -> Iterator[tuple[Tensor, Tree]]:
    """Images in colour and grey, turned, shifted and resized at random, each coded at a random quality."""
    for path in tqdm([*paths] * versions, method.tools.name, mininterval=20):
        image = (
            Image.open(path)
            .convert(random.choice(["L", "RGB"]))
            .transpose(random.choice(list(Image.Transpose)))
        )
        # The training images are sharp reductions. Enlarging some stands in for softer cameras and scans.
        zoom = random.choice([1, 1, 1, 1.25, 1.6])
        image = image.resize(
            (round(image.width * zoom), round(image.height * zoom)), Image.Resampling.LANCZOS
        )
        side = min(448, min(image.size) // 64 * 64)
        left, top = (random.randint(0, length - side) for length in image.size)
        images = from_pil(image.crop((left, top, left + side, top + side))).pixels.float()[None]
        with torch.no_grad():
            yield images, method.encoder(images).at(quality_step(random.uniform(8, 94)))


def filter_example(images: Tensor, tree: Tree, method: Adaptive) -> Example:
    channels, height, width = images.shape[1:]
    system = method.system(Symbols(tree, [None]), (channels, height, width), images.device)
    assert system.colour is not None
    decoded = system.attractor()
    error = system.colour.to_planes(images) - decoded
    weight = torch.tensor([1, 1, 1, 1, *[4 * (channels == 3)] * 2]) / (
        4 * error.square().mean() * channels + 0.02
    )
    cells, error = (restoration.to_cells(planes[None])[0] for planes in (decoded, error))
    return Example(cells, restoration.leaf_classes(tree.levels)[0], error, weight)


def destination(name: str, output: Path) -> Path:
    """Where a table is written, which is never over one of a released format."""
    path = rates.PATH if name == "rates" else output / f"{name}.npz"
    if any(folder.resolve() in path.resolve().parents for folder in tables.RELEASED):
        raise ValueError(f"{output} holds the tables of a released format; choose another --output")
    return path


def save(path: Path, arrays: dict[str, Array]) -> None:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, **arrays)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, buffer.getvalue())
    rates.shipped.cache_clear()
    forget_constants()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", type=Path, help="a folder of photographs, at least 128 pixels a side")
    parser.add_argument(
        "tables", nargs="+", choices=["rates", "priors", "filter"], help="what to fit, in turn"
    )
    parser.add_argument("--steps", type=int, default=24_000, help="of the filter's training")
    parser.add_argument(
        "--output", type=Path, default=Path("results", "tables"), help="for priors and filter"
    )
    args = parser.parse_args(argv)
    try:
        destinations = {name: destination(name, args.output) for name in args.tables}
    except ValueError as error:
        parser.error(str(error))
    paths = list_images(args.train)
    for seed, name in enumerate(args.tables):
        random.seed(seed)
        torch.manual_seed(seed)
        arrays: dict[str, Array] = {}
        examples: list[Example] = []
        for method, versions in _MODES.items():
            if name == "filter":
                coded = coded_images(paths, method, versions * 2 if method == Adaptive() else 1)
                examples += [filter_example(images, tree, method) for images, tree in coded]
            else:
                trees = [tree for _, tree in coded_images(paths, method, versions if name == "priors" else 1)]
                arrays |= (fit_priors if name == "priors" else fit_rates)(trees, method.tools)
        save(destinations[name], train_filter(examples, args.steps) if name == "filter" else arrays)


if __name__ == "__main__":
    main()
