"""From a tree's grids to its fixed term, its maps and its leaves' classes."""

from typing import NamedTuple

import numpy as np

from torchfractal.kernels.collage import MAP
from torchfractal.kernels.dct import add_block
from torchfractal.kernels.jit import Array, as_index, empty, kernel
from torchfractal.kernels.pyramid import add_details, expand_into, lines_for
from torchfractal.kernels.simd import LANES, lane_numbers, splat, store_first, where_less
from torchfractal.methods.adaptive.format.grids import (
    DOMAINS,
    GAINS,
    LASTS,
    SPLITS,
    Grids,
    cell_at,
    first_cell,
)
from torchfractal.methods.adaptive.format.limits import MAX_FREQUENCIES


class Tables(NamedTuple):
    """What the format fixes."""

    slope_limit: float
    bases: Array  # [octave, 32, 64] of the DCT
    shifts: Array  # [octave, POOL, 2] of the domains
    gain_step: float
    max_gain: float


def fixed_term(roots: Array, grids: Grids, tables: Tables) -> Array:
    count, rows, columns, octave, _ = grids.geometry
    planes, means = empty(count, rows << octave, columns << octave), empty(first_cell(grids.geometry, octave))
    lines = lines_for(max(columns << octave - 1, tables.bases[0].size // 6))
    _fixed_term(roots.reshape(-1), grids, tables, means, lines, planes.reshape(-1), planes)
    return planes


@kernel
def _fixed_term(
    roots: Array, grids: Grids, tables: Tables, means: Array, lines: Array, pixels: Array, planes: Array
) -> None:
    """``means`` has the grids of all sizes above 1, end to end, and ``pixels`` is ``planes`` flattened."""
    geometry = grids.geometry
    for cell in range(len(roots)):
        means[cell] = roots[cell] / (1 << geometry.octave)
    for level in range(geometry.octave):
        first, rows, columns = first_cell(geometry, level), geometry.rows << level, geometry.columns << level
        quarters = means[first_cell(geometry, level + 1) :] if level + 1 < geometry.octave else pixels
        expand_into(means[first:], geometry.planes, rows, columns, tables.slope_limit, lines, quarters)
        if level + 1 < geometry.depth:
            add_details(
                quarters,
                grids.values,
                first,
                geometry.planes * rows,
                columns,
                2 / (1 << geometry.octave - level),
            )

    coefficient, width = 0, planes.shape[2]
    for level in range(min(geometry.depth, geometry.octave - 1)):
        octave = geometry.octave - level
        size, keep, columns = 1 << octave, min(1 << octave, MAX_FREQUENCIES), geometry.columns << level
        for row in range(geometry.planes * geometry.rows << level):
            first = first_cell(geometry, level) + row * columns
            for column in range(columns):
                cell, at = as_index(first + column), (row * width + column) * size
                if grids.values[GAINS, cell]:
                    for y in range(size):
                        for x in range(0, size, LANES):
                            store_first(planes, at + y * width + x, size - x, splat(means[cell]))
                if grids.marks[LASTS, cell] and coefficient < len(grids.coefficients):
                    add_block(
                        planes, at, size, grids.coefficients, coefficient, keep, tables.bases[octave], lines
                    )
                    coefficient += keep * keep


def maps(grids: Grids, tables: Tables) -> Array:
    table = np.empty(np.count_nonzero(grids.values[GAINS]), MAP)
    _maps(grids, tables, table)
    return table


@kernel
def _maps(grids: Grids, tables: Tables, table: Array) -> None:
    geometry, count = grids.geometry, 0
    for level in range(min(geometry.depth, geometry.octave - 1)):
        octave = geometry.octave - level
        for plane in range(geometry.planes):
            for row in range(geometry.rows << level):
                first = cell_at(geometry, level, plane, row, 0)
                for column in range(geometry.columns << level):
                    cell = as_index(first + column)
                    if grids.values[GAINS, cell]:
                        block, domain = table[count], grids.marks[DOMAINS, cell]
                        block.size, block.plane, block.offset, block.max_gain = (
                            1 << octave,
                            plane,
                            0,
                            tables.max_gain,
                        )
                        block.scale = grids.values[GAINS, cell] * tables.gain_step
                        for axis in range(2):
                            block.ranges[axis] = (column if axis else row) << octave
                            block.domains[axis] = block.ranges[axis] + tables.shifts[octave, domain, axis]
                        count += 1


def leaf_classes(grids: Grids) -> Array:
    count, rows, columns, octave, _ = grids.geometry
    classes = np.empty((count, rows << octave - 1, columns << octave - 1), np.uint8)
    _leaf_classes(grids, classes)
    return classes


@kernel
def _leaf_classes(grids: Grids, classes: Array) -> None:
    geometry, width = grids.geometry, classes.shape[2]
    for level in range(min(geometry.depth, geometry.octave)):
        octave = geometry.octave - level
        side, columns = 1 << octave - 1, geometry.columns << level
        for row in range(geometry.planes * geometry.rows << level):
            first, parents = first_cell(geometry, level) + row * columns, row // 2 * (columns // 2)
            parents += first_cell(geometry, max(level - 1, 0))
            for column in range(columns):
                if level and not grids.marks[SPLITS, as_index(parents + column // 2)]:
                    continue
                cell = as_index(first + column)
                if grids.marks[SPLITS, cell] and side > 1:
                    continue
                band = min((grids.marks[LASTS, cell] + 3) // 4, 3)
                kind = (
                    (octave * 4 + band) * 2 + (grids.values[GAINS, cell] != 0) + grids.marks[SPLITS, cell]
                ) * 4
                for x in range(0, side, LANES):
                    bordered = where_less(lane_numbers(), 1 - x, kind + 2, kind)
                    for y in range(side):
                        store_first(
                            classes,
                            (row * side + y) * width + column * side + x,
                            side - x,
                            bordered + (0 if y else 1),
                        )
