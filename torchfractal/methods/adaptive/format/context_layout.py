"""A tree's symbols as bytes in the context layout, where each is coded by what its neighbours hold."""

import numpy as np

from torchfractal.bitstream.entropy import Coder, Parser, Writer
from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.format import coefficients, syntax, tables
from torchfractal.methods.adaptive.format.blocks import BLOCK, BLOCK_VALUES, BlockList, capacities
from torchfractal.methods.adaptive.format.grids import Geometry, first_node
from torchfractal.methods.adaptive.format.tools import Tools, switches_of


def initial_state(tools: Tools) -> Array:
    """What the entropy coder starts from in a file with these tools."""
    return tables.initial_state(tools.version, tools.name)


def write(source: BlockList, tools: Tools, hidden: Array) -> bytes:
    """The bytes of one image's blocks, which this changes."""
    writer = Writer(initial_state(tools), counted=tools.version == 1)
    describe(source, tools, hidden, writer)
    return writer.finish()


def describe(source: BlockList, tools: Tools, hidden: Array, coder: Coder) -> None:
    """Give all symbols of one image's blocks, which this changes, to a coder."""
    syntax.to_symbols(source.blocks, source.values, source.roots)
    _code_tree(coder, source.blocks, source.values, source.geometry, tools, hidden)
    _code_coefficients(coder, source.blocks, source.geometry, source.coefficients)


def read(data: bytes, geometry: Geometry, tools: Tools, hidden: Array) -> tuple[BlockList, None]:
    """Undo ``write``, or raise ``FormatError``. Nothing can be left for later."""
    for capacity in capacities(geometry, len(data)):
        parser = Parser(initial_state(tools), data, counted=tools.version == 1)
        parser.require(first_node(geometry, 1))
        blocks, values = np.empty(capacity, BLOCK), np.zeros((capacity, BLOCK_VALUES), np.int32)
        count = _code_tree(parser, blocks, values, geometry, tools, hidden)
        parser.require(0)
        if count:
            break
    blocks, roots = blocks[:count], np.empty(geometry[:3], np.int64)
    found = _code_coefficients(parser, blocks, geometry, None)
    parser.finish()
    syntax.from_symbols(blocks, values, roots)
    return BlockList(geometry, roots, blocks, values, found, False), None


def _code_tree(
    coder: Coder, blocks: Array, values: Array, geometry: Geometry, tools: Tools, hidden: Array
) -> int:
    """Code all but the coefficients, and return the number of blocks, or 0 if they do not fit."""
    starts, most = np.empty(geometry.depth + 1, np.int64), syntax.MOST_SYMBOLS * len(blocks)
    fits = coder.run(syntax.code_tree, most, values, blocks, geometry, switches_of(tools), hidden, starts)
    return int(starts[-1]) if fits else 0


def _code_coefficients(coder: Coder, blocks: Array, geometry: Geometry, values: Array | None) -> Array:
    """Code the coefficients' ``values``, and return them. A reader has none yet."""
    count, length, slots, symbols = coefficients.count_residuals(blocks, values is None)
    values = np.zeros(length, np.int32) if values is None else values
    if count:
        residuals, leaves = np.empty(count, coefficients.RESIDUAL), np.empty(count, np.int64)
        tallies = np.zeros(coefficients.tally_count(geometry), np.int64)
        coefficients.list_residuals(blocks, geometry, tallies, leaves, residuals)
        contexts = np.zeros((3, slots), coefficients.SLOT)
        coder.run(coefficients.code_coefficients, symbols, values, residuals, contexts)
    return values
