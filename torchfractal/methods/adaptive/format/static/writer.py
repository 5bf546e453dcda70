"""A list of blocks to bytes of the static layout, with whichever sets of tables make them fewest."""

from typing import NamedTuple

import numpy as np

from torchfractal.bitstream import tans
from torchfractal.bitstream.fields import varints
from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.format.blocks import FIRST_DETAIL, GAIN_VALUE, BlockList
from torchfractal.methods.adaptive.format.elements import PARTS
from torchfractal.methods.adaptive.format.grids import first_node
from torchfractal.methods.adaptive.format.limits import LUMA, MAP_SIZES
from torchfractal.methods.adaptive.format.static import elements, shapes
from torchfractal.methods.adaptive.format.static.elements import (
    COEFFICIENT,
    SHAPE,
    first_table,
    leaf_context,
    residual_context,
    split_context,
)
from torchfractal.methods.adaptive.format.static.tables import StaticTables, shipped
from torchfractal.methods.adaptive.format.tools import Tools

# A band costs seven bytes, and lets a crop skip it. With this many coefficients that is 0.3% of them.
_LEAST_BAND = 8000


class Run(NamedTuple):
    """The symbols of one element that are read together."""

    element: int
    contexts: Array
    values: Array


def write(source: BlockList, tools: Tools, hidden: Array, tables: StaticTables | None = None) -> bytes:
    """The bytes of one image's blocks, whose rows must be whole."""
    tables = tables or shipped()
    runs, residuals = tree_runs(source, tools, hidden), shapes.Residuals.of(source)
    choice = shapes.choose(residuals, tables)
    sets = [*(best_set(element, runs, tables) for element in range(SHAPE)), choice.chosen_set]
    runs.append(Run(SHAPE, residuals.leaves[:, shapes.CONTEXT], choice.shapes))
    tree = [(first_table(run.element, sets[run.element]) + run.contexts, run.values) for run in runs]

    band_shift, in_bands = _bands(source, residuals)
    numbers = first_table(COEFFICIENT, choice.chosen_set) + choice.levels
    first, *others = ((numbers[places], residuals.values[places]) for places in in_bands)
    streams = [
        tans.write(tables.transitions, some) for some in ([*tree, first], *([band] for band in others))
    ]
    pairs = [low | high << 4 for low, high in zip(sets[::2], sets[1::2], strict=True)]
    head = bytes([*pairs, choice.bias % 256, band_shift]) + varints(*map(len, streams[:-1]))
    return b"".join([head, *streams])


def tree_runs(source: BlockList, tools: Tools, hidden: Array) -> list[Run]:
    """The runs before the shapes, in their order."""
    blocks, values, geometry = source.blocks[1:], source.values[1 : len(source.blocks)], source.geometry
    octave, chroma, split, last = (
        blocks[field].astype(np.int64) for field in ("octave", "chroma", "split", "last")
    )
    gain, shown, is_split = values[:, GAIN_VALUE], _are_shown(source, hidden), split > 0
    leaves, from_luma = shown & ~is_split, blocks["domain"] == LUMA
    may_map = leaves & (blocks["size"] >= MAP_SIZES[-1]) & (blocks["size"] <= MAP_SIZES[0]) & tools.fractal

    def run(element: int, members: Array, contexts: Array, symbols: Array) -> Run:
        return Run(element, contexts[members].ravel(), symbols[members].ravel())

    roots, count = source.roots, source.roots.size
    predicted = np.roll(roots, 1, 2)
    predicted[:, 1:, 0], predicted[:, 0, 0] = roots[:, :-1, 0], 0
    details = elements.detail_context(octave[:, None], chroma[:, None], np.arange(PARTS))
    splits, sources = (
        split_context(octave, chroma),
        elements.NEGATIVE * (gain < 0) + elements.FROM_LUMA * from_luma,
    )
    return [
        *(
            run(elements.SPLIT, shown & (blocks["size"] == size), splits, split)
            for size in geometry.sizes[:-1]
        ),
        run(elements.LAST, leaves & tools.residual, leaf_context(octave, chroma), last),
        run(elements.GAIN, may_map, leaf_context(octave, chroma), np.abs(gain)),
        run(elements.SOURCE, gain != 0, chroma, sources),
        run(elements.DOMAIN, (gain != 0) & ~from_luma, octave - 2, blocks["domain"]),
        run(elements.ROOT, shown[:count], chroma[:count], (roots - predicted).ravel()),
        run(elements.DETAIL, is_split, details, values[:, FIRST_DETAIL:]),
        run(elements.SECONDARY, (last > 0) & tools.secondary, octave - 2, blocks["secondary"]),
        run(
            elements.STEP_SCALE,
            (last > 0) & bool(tools.weights),
            residual_context(octave, chroma, last),
            blocks["step_scale"],
        ),
    ]


def best_set(element: int, runs: list[Run], tables: StaticTables) -> int:
    """The set of tables under which an element's symbols take the fewest bits."""
    contexts, values = (
        np.concatenate(parts) for parts in zip(*(r[1:] for r in runs if r.element == element), strict=True)
    )
    count = elements.CONTEXTS[element]
    pairs, repeats = np.unique(values.astype(np.int64) * count + contexts, return_counts=True)
    firsts = first_table(element, 0) + count * np.arange(elements.SETS[element])
    bits = tables.tans.bits(firsts[:, None] + pairs % count, pairs // count)
    return int((np.rint(256 * bits).astype(np.int64) @ repeats).argmin())


def _are_shown(source: BlockList, hidden: Array) -> Array:
    """For each block after the outside, whether it has symbols: it does not lie wholly under exact pixels."""
    blocks, geometry = source.blocks[1:], source.geometry._replace(planes=1)
    if not len(hidden):
        return np.ones(len(blocks), bool)
    tiers = geometry.octave - blocks["octave"].astype(np.int64)
    firsts = np.array([first_node(geometry, tier) for tier in range(geometry.depth)])
    return ~hidden[firsts[tiers] + blocks["row"] * (geometry.columns << tiers) + blocks["column"]]


def _bands(source: BlockList, residuals: shapes.Residuals) -> tuple[int, list[Array]]:
    """The bands' height as a power of two, and the places of each band's coefficients."""
    geometry, blocks = source.geometry, source.blocks[source.blocks["last"] > 0]
    height, band_shift = geometry.rows << geometry.octave, geometry.octave
    while 1 << band_shift < height and len(residuals.values) << band_shift < _LEAST_BAND * height:
        band_shift += 1
    bands = blocks["row"].astype(np.int64) << blocks["octave"] >> band_shift
    order, (firsts, counts) = bands.argsort(kind="stable"), residuals.leaves[:, : shapes.START].T
    ends = np.cumsum([0, *counts[order].tolist()])
    places = np.repeat(firsts[order] - ends[:-1], counts[order]) + np.arange(ends[-1])
    return band_shift, np.split(
        places, ends[bands[order].searchsorted(range(1, (height - 1 >> band_shift) + 1))]
    )
