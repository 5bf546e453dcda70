"""The order of the static layout's symbols, as compiled code reads them.

Each element is one run over all blocks that have it. For each run, a list of those blocks gives the tables,
the run is decoded, and its values go to the blocks. Lists are made without branches, which would mispredict.
"""

from typing import NamedTuple

from torchfractal.bitstream.tans import (
    SLACK,
    STATE_BITS,
    STATES,
    is_at_end,
    open_stream,
    prefetch_table,
    read_run,
)
from torchfractal.kernels.integer_simd import LANES, at, load, maximum, minimum, prefetch, put, store
from torchfractal.kernels.jit import Array, Record, as_index, as_int, helper, inlined, kernel
from torchfractal.methods.adaptive.format.blocks import (
    BLOCK_VALUES,
    FIRST_DETAIL,
    GAIN_VALUE,
    NEVER,
    divide,
    hide,
    plant,
    predicted_root,
)
from torchfractal.methods.adaptive.format.elements import PARTS
from torchfractal.methods.adaptive.format.grids import Geometry
from torchfractal.methods.adaptive.format.limits import LUMA, MAP_SIZES
from torchfractal.methods.adaptive.format.packing import MARGIN, PACKED_COUNTS, PACKED_STARTS
from torchfractal.methods.adaptive.format.static.elements import (
    CHOICES,
    COEFFICIENT,
    CONTEXTS,
    DETAIL,
    DOMAIN,
    FROM_LUMA,
    GAIN,
    LAST,
    LEVEL_SHIFT,
    LEVELS,
    NEGATIVE,
    ROOT,
    SECONDARY,
    SHAPE,
    SHAPES,
    SOURCE,
    SPLIT,
    STEP_SCALE,
    detail_context,
    first_table,
    leaf_context,
    residual_context,
    split_context,
)
from torchfractal.methods.adaptive.format.static.tables import Levels
from torchfractal.methods.adaptive.format.tools import Switches

DAMAGED, NO_ROOM = -1, -2  # what ``read_tree`` may return for a number of blocks

# The rows of the working memory. When the tree is read, the first two hold its residuals and their shapes.
_RESIDUALS, _RUN, _MEMBERS, _LEAVES, _SPLITS, LISTS = range(6)

_LARGEST_MAP, _SMALLEST_MAP = MAP_SIZES[0], MAP_SIZES[-1]

# Drawing the last image has pushed the tables out of the cache, and waiting for them would double the time.
_USES_PER_TABLE = 5  # about, from which on it pays to fetch all of one
_USUAL_LEVELS = 8, 23  # the first and the end of those that nearly all coefficients have
_AHEAD = 4  # residuals, by which their levels are fetched before their use


class Stream(NamedTuple):
    """One image's bytes, as they are being read."""

    data: Array  # uint8, with padding. It starts with the numbers of the sets, four bits each.
    entries: Array  # of all tables
    cursor: Array
    lists: Array  # [LISTS, blocks + SLACK] int32
    # [2, bands + 1] int64: where each band's stream starts in the data, and its run among the coefficients
    bands: Array
    band_shift: int  # a band is 2 to this power pixels high


@kernel
def read_tree(
    stream: Stream,
    geometry: Geometry,
    switches: Switches,
    hidden: Array,
    blocks: Array,
    values: Array,
    roots: Array,
) -> tuple[int, int]:
    """Read all but the coefficients, and return the numbers of blocks and of residuals."""
    open_stream(stream.data, stream.bands[0, 0], stream.bands[0, 1], stream.cursor)
    count = _read_splits(stream, geometry, hidden, blocks)
    if count < 0:
        return count, 0
    leaves = splits = 0
    for number in range(1, count):
        block = blocks[as_index(number)]
        put(values, number * BLOCK_VALUES + GAIN_VALUE, 0)
        _note(stream, _LEAVES, leaves, number)
        _note(stream, _SPLITS, splits, number)
        leaves, splits = leaves + ((block.turn != NEVER) & (block.split == 0)), splits + block.split
    residuals = _read_lasts(stream, blocks, leaves if switches.residual else 0)
    is_sound = (
        residuals >= 0
        and _read_maps(stream, blocks, values, leaves if switches.fractal else 0, switches.across_planes)
        and _read_means(stream, blocks, values, roots, splits)
        and _read_transforms(stream, blocks, residuals, switches)
    )
    if not is_sound:
        return DAMAGED, 0
    _place_residuals(stream, blocks, residuals)
    return count, residuals


@helper
def _read_splits(stream: Stream, geometry: Geometry, hidden: Array, blocks: Array) -> int:
    """Make the blocks, a run for each tier, and return their number."""
    start, stop, table = 1, plant(blocks, geometry, geometry.planes), _first_table(stream, SPLIT)
    for _ in range(geometry.depth - 1):
        hide(blocks, start, stop, geometry, hidden)
        count = splits = 0
        for number in range(start, stop):
            block = blocks[as_index(number)]
            _ask(stream, count, number, table + split_context(block.octave, block.chroma))
            count += block.turn != NEVER
        if not _read(stream, SPLIT, count):
            return DAMAGED
        for place in range(count):
            _block(stream, _MEMBERS, place, blocks).split = _listed(stream, _RUN, place)
            splits += _listed(stream, _RUN, place)
        if stop + 4 * splits > len(blocks):
            return NO_ROOM
        start, stop = stop, divide(blocks, start, stop)
    hide(blocks, start, stop, geometry, hidden)
    return stop


@helper
def _read_lasts(stream: Stream, blocks: Array, leaves: int) -> int:
    """Read the last diagonals, list the leaves that have a residual, and return their number."""
    table, residuals = _first_table(stream, LAST), 0
    for place in range(leaves):
        block = _block(stream, _LEAVES, place, blocks)
        _note(stream, _RUN, place, (table + leaf_context(block.octave, block.chroma)) * STATES)
    if not _read(stream, LAST, leaves):
        return DAMAGED
    for place in range(leaves):
        number, last = _listed(stream, _LEAVES, place), _listed(stream, _RUN, place)
        blocks[as_index(number)].last = last
        _note(stream, _RESIDUALS, residuals, number)
        residuals += last > 0
    return residuals


@helper
def _read_maps(stream: Stream, blocks: Array, values: Array, leaves: int, across_planes: bool) -> bool:
    """Read the gains' magnitudes, the sources of those that are not zero, and the domains from the pool."""
    table, count = _first_table(stream, GAIN), 0
    for place in range(leaves):
        block = _block(stream, _LEAVES, place, blocks)
        _ask(stream, count, _listed(stream, _LEAVES, place), table + leaf_context(block.octave, block.chroma))
        count += (block.size >= _SMALLEST_MAP) & (block.size <= _LARGEST_MAP)
    if not _read(stream, GAIN, count):
        return False

    table, mapped = _first_table(stream, SOURCE), 0
    for place in range(count):
        number, gain = _listed(stream, _MEMBERS, place), _listed(stream, _RUN, place)
        put(values, number * BLOCK_VALUES + GAIN_VALUE, gain)
        _ask(stream, mapped, number, table + blocks[as_index(number)].chroma)
        mapped += gain > 0
    if not _read(stream, SOURCE, mapped):
        return False

    table, pooled = _first_table(stream, DOMAIN), 0
    for place in range(mapped):
        number, source = _listed(stream, _MEMBERS, place), _listed(stream, _RUN, place)
        block, gain = blocks[as_index(number)], number * BLOCK_VALUES + GAIN_VALUE
        if (source >= FROM_LUMA) > (across_planes & (block.chroma > 0)):
            return False
        put(values, gain, at(values, gain) * (1 - 2 * (source & NEGATIVE)))
        block.domain = LUMA
        _ask(stream, pooled, number, table + block.octave - 2)
        pooled += source < FROM_LUMA
    if not _read(stream, DOMAIN, pooled):
        return False
    for place in range(pooled):
        _block(stream, _MEMBERS, place, blocks).domain = _listed(stream, _RUN, place)
    return True


@helper
def _read_means(stream: Stream, blocks: Array, values: Array, roots: Array, splits: int) -> bool:
    """Read the roots, of which a hidden one is its prediction, and the details."""
    table, count = _first_table(stream, ROOT), 0
    for number in range(1, 1 + roots.size):
        _ask(stream, count, number, table + blocks[number].chroma)
        count += blocks[number].turn != NEVER
    if not _read(stream, ROOT, count):
        return False
    count = 0
    for number in range(1, 1 + roots.size):
        block, is_coded = blocks[number], blocks[number].turn != NEVER
        put(roots, number - 1, predicted_root(roots, block) + is_coded * _listed(stream, _RUN, count))
        count += is_coded

    table = _first_table(stream, DETAIL)
    for place in range(splits):
        block = _block(stream, _SPLITS, place, blocks)
        for part in range(PARTS):
            context = detail_context(as_int(block.octave), as_int(block.chroma), part)
            _note(stream, _RUN, PARTS * place + part, (table + context) * STATES)
    if not _read(stream, DETAIL, PARTS * splits):
        return False
    for place in range(splits):
        first = _listed(stream, _SPLITS, place) * BLOCK_VALUES + FIRST_DETAIL
        for part in range(PARTS):
            put(values, first + part, _listed(stream, _RUN, PARTS * place + part))
    return True


@helper
def _read_transforms(stream: Stream, blocks: Array, residuals: int, switches: Switches) -> bool:
    """Read the secondary transforms, the step scales and the shapes, which stay in the run."""
    for element in (SECONDARY, STEP_SCALE, SHAPE):
        if (element == SECONDARY and not switches.secondary) or (
            element == STEP_SCALE and not switches.scaled
        ):
            continue
        table = _first_table(stream, element)
        for place in range(residuals):
            block = _block(stream, _RESIDUALS, place, blocks)
            context = residual_context(block.octave, block.chroma, block.last)
            _note(
                stream,
                _RUN,
                place,
                (table + (block.octave - 2 if element == SECONDARY else context)) * STATES,
            )
        if not _read(stream, element, residuals):
            return False
        for place in range(residuals if element == SECONDARY else 0):
            _block(stream, _RESIDUALS, place, blocks).secondary = _listed(stream, _RUN, place)
        for place in range(residuals if element == STEP_SCALE else 0):
            _block(stream, _RESIDUALS, place, blocks).step_scale = _listed(stream, _RUN, place)
    return True


@helper
def _place_residuals(stream: Stream, blocks: Array, residuals: int) -> None:
    """Give each residual its place within its band's run, and each run its start among the coefficients."""
    starts = stream.bands[1]
    for place in range(residuals):
        block = _block(stream, _RESIDUALS, place, blocks)
        after = _band_of(stream, block) + 1
        block.first = at(starts, after)
        put(starts, after, block.first + PACKED_COUNTS[as_index(block.octave), as_index(block.last)])
    starts[0] = MARGIN
    for band in range(1, len(starts)):
        starts[band] += starts[band - 1] + SLACK
    for place in range(residuals):
        block = _block(stream, _RESIDUALS, place, blocks)
        block.first += at(starts, _band_of(stream, block))


@kernel
def read_coefficients(
    stream: Stream,
    levels: Levels,
    bias: int,
    blocks: Array,
    residuals: int,
    wanted: tuple[int, int],
    run: Array,
) -> bool:
    """Read the bands that hold the rows of pixels from ``wanted[0]`` up to ``wanted[1]``.

    The cursor must be at the end of the tree, which the first band follows in one stream.
    """
    first, last = wanted[0] >> stream.band_shift, wanted[1] - 1 >> stream.band_shift
    chosen, length = _chosen_set(stream, SHAPE), levels.by_last.shape[2]
    table = first_table(COEFFICIENT, chosen)
    for usual in range(_USUAL_LEVELS[0], _USUAL_LEVELS[1]):
        prefetch_table(stream.entries, table + usual)
    for place in range(residuals):
        block = _block(stream, _RESIDUALS, place, blocks)
        if not first <= _band_of(stream, block) <= last:
            continue
        prefetch(levels.by_shape, _shape_levels(stream, min(place + _AHEAD, residuals - 1), blocks, length))
        kind, to = (as_index(block.octave), as_index(block.last)), block.first
        by_last = (2 * chosen + block.chroma) * length + PACKED_STARTS[kind]
        by_shape = _shape_levels(stream, place, blocks, length)
        for step in range(0, PACKED_COUNTS[kind], LANES):  # What it writes beyond, the next one replaces.
            level = load(levels.by_last, by_last + step) + load(levels.by_shape, by_shape + step) + bias
            store(run, to + step, (minimum(maximum(level >> LEVEL_SHIFT, 0), LEVELS - 1) + table) * STATES)
    for band in range(first, last + 1):
        if band:
            open_stream(stream.data, stream.bands[0, band], stream.bands[0, band + 1], stream.cursor)
        start, count = stream.bands[1, band], stream.bands[1, band + 1] - stream.bands[1, band] - SLACK
        is_read = read_run(stream.data, stream.entries, stream.cursor, run, start, count)
        if not (is_read and is_at_end(stream.data, stream.cursor)):
            return False
    return True


@inlined
def _shape_levels(stream: Stream, place: int, blocks: Array, length: int) -> int:
    """Where the levels of a residual's shape start."""
    block = _block(stream, _RESIDUALS, place, blocks)
    row = (block.secondary > 0) * SHAPES + _listed(stream, _RUN, place)
    return row * length + PACKED_STARTS[as_index(block.octave), as_index(block.last)]


@helper
def _read(stream: Stream, element: int, count: int) -> bool:
    """Decode the run, and say whether all its values are possible."""
    run, choices, is_possible = stream.lists[_RUN], CHOICES[element], True
    table, used = _first_table(stream, element), 0
    for place in range(0, count, _USES_PER_TABLE):
        used |= 1 << (at(run, place) >> STATE_BITS) - table
    for context in range(CONTEXTS[element]):
        if used >> context & 1:
            prefetch_table(stream.entries, table + context)
    if not read_run(stream.data, stream.entries, stream.cursor, run, 0, count):
        return False
    for place in range(count if choices else 0):
        is_possible &= (at(run, place) >= 0) & (at(run, place) < choices)
    return is_possible


@inlined
def _chosen_set(stream: Stream, element: int) -> int:
    return at(stream.data, element >> 1) >> 4 * (element & 1) & 15


@inlined
def _first_table(stream: Stream, element: int) -> int:
    return first_table(element, _chosen_set(stream, element))


@inlined
def _band_of(stream: Stream, block: Record) -> int:
    return as_int(block.row) << block.octave >> stream.band_shift


@inlined
def _ask(stream: Stream, place: int, number: int, table: int) -> None:
    """Make a block a member of the next run, to be read with this table."""
    _note(stream, _MEMBERS, place, number)
    _note(stream, _RUN, place, table * STATES)


@inlined
def _note(stream: Stream, row: int, place: int, value: int) -> None:
    put(stream.lists, row * stream.lists.shape[1] + place, value)


@inlined
def _listed(stream: Stream, row: int, place: int) -> int:
    return at(stream.lists, row * stream.lists.shape[1] + place)


@inlined
def _block(stream: Stream, row: int, place: int, blocks: Array) -> Record:
    return blocks[as_index(_listed(stream, row, place))]
