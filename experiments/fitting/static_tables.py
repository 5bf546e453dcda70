"""Fit the static layout's tables: ``python -m experiments.fitting.static_tables FOLDER ...``.

Every element is fitted by hard EM: each image takes the set of tables that suits it best, and each set is
counted anew from its images. The tables are part of the file format, so they go to the ``--output`` folder.
"""

import argparse
import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from experiments.fitting.adaptive import destination, update
from experiments.fitting.samples import sample_of
from torchfractal.bitstream import tans
from torchfractal.io.folders import list_images
from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.format.hidden import hidden_nodes
from torchfractal.methods.adaptive.format.limits import LAST_DIAGONAL, MAX_FREQUENCIES
from torchfractal.methods.adaptive.format.packing import PACKED_FREQUENCIES
from torchfractal.methods.adaptive.format.static import shapes
from torchfractal.methods.adaptive.format.static.elements import (
    BIAS_UNIT,
    COEFFICIENT,
    CONTEXTS,
    ELEMENTS,
    FIRST_TABLES,
    LEVEL_ORIGIN,
    LEVEL_SHIFT,
    LEVELS,
    SETS,
    SHAPE,
    SHAPES,
)
from torchfractal.methods.adaptive.format.static.tables import StaticTables
from torchfractal.methods.adaptive.format.static.writer import Run, tree_runs

_OCTAVE = 16  # units of a level before it is rounded
_SIZES, _DIAGONALS = 5, LAST_DIAGONAL[-1] + 1
_SIDE_ROUNDS = 12
_TYPICAL_SYMBOLS = 60_000  # coefficients; an image with more counts less than in proportion

# Values are counted in these bins: each that a table can hold, and beyond those four an octave.
_BEYOND = np.unique(np.round(2 ** np.arange(6.5, 29, 0.25)).astype(np.int64))
_BINS = np.concatenate(
    [
        -_BEYOND[-_BEYOND < tans.LOWEST][::-1],
        range(tans.LOWEST, tans.HIGHEST + 1),
        _BEYOND[_BEYOND > tans.HIGHEST],
    ]
)
_DIRECT = slice(*_BINS.searchsorted([tans.LOWEST, tans.HIGHEST + 1]))
# Higher frequencies share their levels in squares of 2 and of 4, since each is seen too rarely.
_CELLS = np.array(
    [u if u < 6 else 3 + u // 2 if u < 14 else 7 + (u - 2) // 4 for u in range(MAX_FREQUENCIES)]
)


class Image(NamedTuple):
    """The symbols of one coded image."""

    runs: list[Run]
    residuals: shapes.Residuals
    is_weighted: bool

    @property
    def weight(self) -> float:
        return (
            min(_TYPICAL_SYMBOLS / (len(self.residuals.values) + sum(len(r.values) for r in self.runs)), 3)
            ** 0.5
        )


def image_of(folders: Sequence[Sequence[Path]], seed: int) -> Image | None:
    if (sample := sample_of(folders, seed)) is None:
        return None
    source, tools = sample
    runs = tree_runs(source, tools, hidden_nodes(None, source.geometry))
    return Image(runs, shapes.Residuals.of(source), bool(tools.weights))


def binned(values: Array) -> Array:
    """The nearest of the bins to each value."""
    return np.searchsorted((_BINS[1:] + _BINS[:-1]) / 2, values)


def table_of(histogram: Array, is_symmetric: bool) -> tuple[Array, int]:
    """The counts and the order of escapes that code the values in these bins with the fewest bits."""
    shares, orders = histogram / histogram.sum(), np.arange(24)[:, None]
    escape_bits = 2 * np.floor(np.log2(2 * np.abs(_BINS) + 2.0**orders)) + 1 - orders
    direct, best = shares[_DIRECT].copy(), (np.inf, np.zeros(0, np.uint16), 0)
    if is_symmetric:
        direct[1 - 2 * tans.LOWEST :] = 0
    for least in (0.05, 0.15, 0.4, 1, 3, np.inf):  # of a state, that a value must deserve to get one
        is_kept = direct * tans.STATES >= least
        escaped = shares.copy()
        escaped[_DIRECT][is_kept] = 0
        wanted = np.append(direct[is_kept], escaped.sum())
        counts, by_order = _apportioned(wanted), escape_bits @ escaped
        if (bits := by_order.min() - wanted @ np.log2(counts / tans.STATES)) < best[0]:
            row = np.zeros(tans.ESCAPE + 1, np.uint16)
            row[np.append(is_kept, True)] = counts
            best = bits, row, int(by_order.argmin())
    return best[1:]


def _apportioned(shares: Array) -> Array:
    """At least one state for each share, and the others where they save the most bits."""
    counts = np.maximum(np.floor(shares * (tans.STATES - len(shares))), 1)
    gains = shares[:, None] * np.log1p(
        1 / (counts[:, None] + np.arange(missing := tans.STATES - int(counts.sum())))
    )
    return counts + np.bincount(
        np.argsort(-gains, axis=None)[:missing] // max(missing, 1), minlength=len(shares)
    )


def tables_of(histograms: Array, is_symmetric: bool = False) -> tans.Tables:
    """A table for each row of ``[..., bins]``. Symmetric ones count a value and its negative alike."""
    rows = histograms.reshape(-1, len(_BINS))
    if is_symmetric:
        rows = rows + rows[:, binned(-_BINS)]
    counts, orders = zip(*(table_of(row, is_symmetric) for row in rows), strict=True)
    return tans.Tables(np.stack(counts), np.array(orders, np.uint8))


def fit_element(element: int, images: Sequence[Image]) -> tans.Tables:
    """All sets of one element of the tree."""
    _, sets, contexts, choices = ELEMENTS[element]
    found = np.zeros((len(images), contexts * len(_BINS)), np.float32)
    for row, image in zip(found, images, strict=True):
        for run in (run for run in image.runs if run.element == element):
            row += image.weight * np.bincount(
                run.contexts * len(_BINS) + binned(run.values), minlength=len(row)
            )
    found = found[found.any(1)]
    overall = found.sum(0).reshape(contexts, -1)
    overall = _shares(overall + _shares(overall.sum(0) + 1e-3 * (_BINS == 0)))

    # Sets start as bands of the images' mean magnitudes.
    magnitudes = found @ np.tile(np.log1p(np.abs(_BINS)), contexts) / found.sum(1)
    chosen = magnitudes.argsort().argsort() * sets // max(len(found), 1)
    for _ in range(_SIDE_ROUNDS):
        counted = np.stack([found[chosen == number].sum(0) for number in range(sets)]).reshape(
            sets, contexts, -1
        )
        counted = counted + 8 * overall + 4 * _shares(counted.sum(1, keepdims=True) + 1e-3 * overall)
        chosen = (found @ np.log(_shares(counted) + 1e-9).reshape(sets, -1).T).argmax(1)
    return tables_of(counted, is_symmetric=not choices)


def _shares(counts: Array) -> Array:
    return counts / counts.sum(-1, keepdims=True)


class CoefficientModel:
    """The levels, in octaves, and the tables of the shapes and the coefficients, while they are fitted.

    Magnitudes are taken as geometric, whose Fisher scoring corrects each part of a level in turn.
    """

    def __init__(self, tree_tables: Sequence[tans.Tables]) -> None:
        self.tree_tables, cells = tree_tables, _CELLS[-1] + 1
        self.by_last = np.zeros((SETS[SHAPE], 2, _SIZES, len(LAST_DIAGONAL), _DIAGONALS))
        self.by_shape = np.zeros((2, SHAPES, _SIZES, cells, cells))
        self.shapes_found = np.zeros((SETS[SHAPE], CONTEXTS[SHAPE], len(_BINS)))
        self.values_found = np.zeros((SETS[SHAPE], LEVELS, len(_BINS)))

    def vary_shapes(self) -> None:
        """Give the shapes random gains, directions and slopes to start from."""
        u, v = np.indices(self.by_shape.shape[-2:])
        angle, radius = np.arctan2(u, v) / np.pi * 4 - 1, np.log2(1 + np.hypot(u, v)) - 2
        patterns = np.stack([0.5 + 0 * u, 0.6 * angle, 0.3 * radius, 0.4 * (angle**2 - 0.4)])
        mixed = np.tensordot(np.random.default_rng(0).normal(size=(SHAPES, 4)), patterns, 1)
        self.by_shape = self.by_shape[:, :1] + mixed[:, None]

    def update(self, images: Sequence[Image], choices: Sequence[shapes.Choice], part: int) -> None:
        """Count the symbols under these choices, and correct ``by_last`` for part 0 or ``by_shape`` for 1."""
        levels = (self.by_last, self.by_shape)[part]
        found, expected = np.zeros((2, levels.size))
        self.shapes_found[:] = self.values_found[:] = 0
        for image, choice in zip(images, choices, strict=True):
            (leaves, values), weight, places = image.residuals, image.weight, self._places(image, choice)
            octaves = self.by_last.ravel()[places[0]] + self.by_shape.ravel()[places[1]]
            mean = 2 ** (octaves + choice.bias * BIAS_UNIT / _OCTAVE)
            limited = np.minimum(np.abs(values), 8 * mean + 3)
            found += weight * np.bincount(places[part], limited / (1 + mean), levels.size)
            expected += weight * np.bincount(places[part], mean / (1 + mean), levels.size)
            rounded = np.clip(
                (np.log2(mean) * _OCTAVE + LEVEL_ORIGIN).astype(np.int64) >> LEVEL_SHIFT, 0, LEVELS - 1
            )
            for counts, rows, symbols in (
                (self.shapes_found[choice.chosen_set], leaves[:, shapes.CONTEXT], choice.shapes),
                (self.values_found[choice.chosen_set], rounded, values),
            ):
                cells = rows * len(_BINS) + binned(symbols)
                counts += weight * np.bincount(cells, minlength=counts.size).reshape(counts.shape)
        levels += np.log2((found + 5) / (expected + 5)).reshape(levels.shape)

    def _places(self, image: Image, choice: shapes.Choice) -> tuple[Array, Array]:
        """Where the two parts of each coefficient's level lie."""
        leaves = image.residuals.leaves
        owner = np.repeat(np.arange(len(leaves)), leaves[:, shapes.COUNT])
        packed = np.arange(len(owner)) + (leaves[:, shapes.START] - leaves[:, shapes.FIRST])[owner]
        octave, last, u, v = PACKED_FREQUENCIES
        by_last = np.ravel_multi_index((octave - 2, last, u + v), self.by_last.shape[2:])
        by_shape = np.ravel_multi_index((octave - 2, _CELLS[u], _CELLS[v]), self.by_shape.shape[2:])
        last_rows = (2 * choice.chosen_set + leaves[:, shapes.CHROMA]) * self.by_last[0, 0].size
        shape_rows = (SHAPES * leaves[:, shapes.TRANSFORMED] + choice.shapes) * self.by_shape[0, 0].size
        return last_rows[owner] + by_last[packed], shape_rows[owner] + by_shape[packed]

    def arrays(self) -> dict[str, Array]:
        """The contents of ``static.npz``."""
        means = 2 ** ((((np.arange(LEVELS)[:, None] + 0.5) * 2**LEVEL_SHIFT) - LEVEL_ORIGIN) / _OCTAVE)
        geometric = _shares(np.gradient(_BINS) * (means / (1 + means)) ** np.abs(_BINS) * (1 + (_BINS == 0)))
        any_shape = (_BINS >= 0) & (_BINS < SHAPES)
        parts = [
            *self.tree_tables,
            tables_of(self.shapes_found + 0.3 * any_shape),
            tables_of(self.values_found + 300 * geometric, is_symmetric=True),
        ]
        counts, orders = map(np.concatenate, zip(*parts, strict=True))
        assert len(counts) == FIRST_TABLES[COEFFICIENT + 1]
        levels = {"by_last": self.by_last, "by_shape": self.by_shape[..., _CELLS[:, None], _CELLS]}
        whole = {
            name: np.rint(part * _OCTAVE).clip(-128, 127).astype(np.int8) for name, part in levels.items()
        }
        return {"counts": counts, "orders": orders, **whole}


def fit(images: Sequence[Image], rounds: int) -> dict[str, Array]:
    """The tables that suit some coded images."""
    model = CoefficientModel([fit_element(element, images) for element in range(SHAPE)])
    images = [image for image in images if len(image.residuals.values)]

    # Sets start as the coarser and the finer half of the files with perceptual weights, and of the others.
    means = np.array([np.abs(image.residuals.values).mean() + 0.01 for image in images])
    choices = [
        shapes.Choice(
            2 * image.is_weighted + int(mean > np.median(means)),
            round(np.log2(mean) * _OCTAVE / BIAS_UNIT),
            np.zeros(len(image.residuals.leaves), np.int64),
            image.residuals.values,
        )
        for image, mean in zip(images, means, strict=True)
    ]
    for part in (0, 0, 1, 0):
        model.update(images, choices, part)
    model.vary_shapes()
    for number in tqdm(range(rounds), mininterval=20):
        tables = StaticTables(model.arrays())
        choices = [shapes.choose(image.residuals, tables)._replace(levels=np.zeros(0)) for image in images]
        model.update(images, choices, 0 if number % 3 == 2 else 1)
    return model.arrays()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+", help="of photographs; each is drawn from as often")
    parser.add_argument("--samples", type=int, default=2000, help="coded images (default: 2000)")
    parser.add_argument("--rounds", type=int, default=30, help="of fitting the shapes (default: 30)")
    parser.add_argument("--output", type=Path, default=Path("results", "tables"), help="a folder")
    args = parser.parse_args(argv)
    try:
        path = destination("static", args.output)
    except ValueError as error:
        parser.error(str(error))
    make = partial(image_of, list(map(list_images, args.folders)))
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(None, spawn, torch.set_num_threads, (1,)) as workers:
        images = list(
            tqdm(workers.map(make, range(args.samples), chunksize=8), total=args.samples, mininterval=20)
        )
    update(path, fit(list(filter(None, images)), args.rounds))


if __name__ == "__main__":
    main()
