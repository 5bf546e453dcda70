"""Choosing a grid that keeps every sample within the error, and rounding samples to its numbers.

Evenly spaced values are tried first, and each such grid is checked on the values that a decoder will give.
Where none holds, or one needs more than 16 bits, a list of the distinct values may serve. The last resort is
the bits of the samples themselves. Every even grid has 0 among its values, and a step that follows from the
error alone if it can. If a stated no-data value is among them, valid samples near it are rounded to a value
on either side.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfractal.bitstream.sample_types import MOST_LISTED, Grid
from torchfractal.images.no_data import is_no_data
from torchfractal.kernels.jit import Array
from torchfractal.methods.measurements.values import as_array, as_tensor, values_of

_CHUNK = 1 << 20  # samples worked on at a time
_MOST_ISOLATED = 3  # values at either end that are listed, since a gap parts them from the rest
_MOST_MARKERS = 64  # distinct values for no data, beyond which they are taken for measurements
# Rounding to the samples' type adds to the error, so a step is this share less than twice the error.
_MARGINS = 2.0**-8, 2.0**-3
_MOST_STEPS = 4  # tried for integers, where one may have a marker of no data among its multiples
_LARGEST_INDEX = 1 << 52  # of a multiple of a step that float64 still tells from the next
_SAMPLES_A_VALUE = 64  # from which a list of all values costs less than a jump in the numbers at no data
_WIDEST_REACH = 1 << 61  # of an integer's error; a step of twice this still fits in 64 bits


class Quantizer(NamedTuple):
    grid: Grid
    numbers_of: Callable[[Array], Array]  # samples to unsigned numbers
    has_sign_bit: bool = False  # whether the numbers are the bits of floats
    jumps: bool = False  # whether samples near the no-data value get numbers far from their neighbours'


class _Values(NamedTuple):
    """What one pass over an image finds of its distinct values. Each array is sorted."""

    markers: Array  # of no data, with at most one NaN
    lowest: Array  # the first few of the others
    highest: Array
    are_whole: bool
    nodata: float | None  # the marker that the image states


def choose_quantizer(samples: Tensor, max_error: float, nodata: float | None = None) -> Quantizer:
    """The quantizer for ``[C, H, W]`` of any real dtype. It keeps ``nodata`` exactly, and apart."""
    blank, array = _blank_grid(samples, max_error), as_array(samples)
    chunks = _chunks(array)
    with np.errstate(all="ignore"):
        values = _values_in(chunks, nodata)
        candidates = _even_grids(blank, values, only_powers=samples.dtype == torch.bfloat16)
        even = next((quantizer for quantizer in candidates if _holds(quantizer, chunks, nodata)), None)
    if (
        even
        and even.grid.last < 1 << 16
        and not (even.jumps and even.grid.last * _SAMPLES_A_VALUE < array.size)
    ):
        return even

    def rounded(part: Array) -> Array:
        if even:
            return values_of(even.numbers_of(part), even.grid)
        # Their type holds the multiples of a power of two, however large they are.
        return _to_multiples(part, _power_of_two(max_error), max_error, nodata)

    return _listed(blank, chunks, rounded) or even or _as_bits(blank, array.itemsize, rounded)


def repeatable(samples: Tensor, max_error: float, nodata: float | None = None) -> tuple[Tensor, float]:
    """Samples and an error to code them with, such that coding the result again among others moves nothing.

    Only the usual step is sure to be taken again. If it fails some samples, it rounds the others, and the
    result is kept exactly. Values far from the rest are left as they are, since they may mean no data.
    """
    blank, array = _blank_grid(samples, max_error), as_array(samples)
    step = next(_steps(array.dtype, max_error, only_powers=samples.dtype == torch.bfloat16), 0)
    with np.errstate(all="ignore"):
        if isinstance(step, float):
            if max_error < 0.5 and np.array_equal(array, np.rint(array), equal_nan=True):
                return samples, max_error  # Whole numbers are kept as they are.
            bulk = _bulk(_values_in(_chunks(array), nodata), step)
            if bulk and bulk[0] < bulk[1]:
                is_in_bulk = (bulk[0] <= array) & (array <= bulk[1])
                array = np.where(is_in_bulk, _to_multiples(array, step, max_error, nodata), array)
                samples = as_tensor(array, blank.dtype)
        chunks = _chunks(array)
        usual = _even_grid(blank, _values_in(chunks, nodata), step) if step else None
        return samples, max_error if usual and _holds(usual, chunks, nodata) else 0


def _blank_grid(samples: Tensor, max_error: float) -> Grid:
    dtype = str(samples.dtype).removeprefix("torch.")
    return Grid(dtype, max_error, last=0, origin=0, step=1, lowest=b"", highest=b"")


def _chunks(array: Array) -> list[Array]:
    return np.array_split(array.reshape(-1), -(-array.size // _CHUNK))


def _distinct(*parts: Array) -> Array:
    """Sorted. ``np.unique`` hashes integers, which takes seconds where most differ."""
    values = np.concatenate(parts)
    if values.dtype.kind == "f":
        return np.unique(values)
    values.sort()
    return np.concatenate([values[:1], values[1:][values[1:] != values[:-1]]])


def _values_in(chunks: list[Array], nodata: float | None) -> _Values:
    markers = lowest = highest = chunks[0][:0]
    are_whole, kept = True, _MOST_ISOLATED + 1
    for chunk in chunks:
        distinct = _distinct(chunk)
        is_marker = is_no_data(distinct, nodata)
        markers, others = _distinct(markers, distinct[is_marker]), distinct[~is_marker]
        lowest, highest = _distinct(lowest, others[:kept])[:kept], _distinct(highest, others[-kept:])[-kept:]
        are_whole = are_whole and (chunk.dtype.kind != "f" or np.array_equal(others, np.rint(others)))
    return _Values(markers, lowest, highest, are_whole, nodata)


def _even_grids(blank: Grid, values: _Values, only_powers: bool) -> Iterator[Quantizer]:
    """The coarsest first."""
    error, dtype = blank.max_error, values.lowest.dtype
    are_kept_whole = dtype.kind == "f" and values.are_whole and error < 0.5
    for step in [1.0] if are_kept_whole else _steps(dtype, error, only_powers):
        if quantizer := _even_grid(blank, values, step):
            yield quantizer


def _steps(dtype: np.dtype[np.generic], error: float, only_powers: bool) -> Iterator[int | float]:
    """The usual one first."""
    if dtype.kind != "f":
        yield from range(2 * min(int(error), _WIDEST_REACH) + 1, 0, -2)[:_MOST_STEPS]
    elif error:
        yield from (2 * error * (1 - margin) for margin in (() if only_powers else _MARGINS))
        yield _power_of_two(error)


def _even_grid(blank: Grid, values: _Values, step: int | float) -> Quantizer | None:
    """The multiples of ``step`` that the bulk rounds to, between listed markers and isolated extremes."""
    if not (bulk := _bulk(values, step)) or len(values.markers) > _MOST_MARKERS:
        return None
    low, high = bulk
    largest = max(abs(float(low)), abs(float(high)))
    if isinstance(step, float) and not largest < _LARGEST_INDEX * step < math.inf:
        return None
    start, end = _index_of(low, step), _index_of(high, step)

    # The first and the last multiple are listed too, so that they can stop at the image's extremes.
    beside = _beside_no_data(values.nodata, low, high, step, blank.dtype)
    below = np.concatenate([beside, values.markers, values.lowest[values.lowest < low]])
    above = values.highest[values.highest > high]
    ends = [min(max(index * step, low.item()), high.item()) for index in dict.fromkeys((start, end))]
    last = len(below) + end - start + len(above)
    if last >= 1 << 64:
        return None
    origin = start - len(below)
    grid = blank._replace(
        last=last,
        origin=origin if isinstance(step, float) else origin * step % (1 << 64),
        step=step,
        lowest=_as_bytes(below, np.array(ends[:1], low.dtype)),
        highest=_as_bytes(np.array(ends[1:], low.dtype), above),
    )

    def numbers_of(samples: Array) -> Array:
        numbers = _steps_from(low, samples, step, start) + np.uint64(len(below))
        if len(beside):
            is_near = numbers == np.uint64(_index_of(beside[0], step) - origin)
            numbers[is_near] = samples[is_near] > values.nodata
        for number, value in (*enumerate(below), *enumerate(above, last + 1 - len(above))):
            numbers[np.isnan(samples) if np.isnan(value) else samples == value] = number
        return numbers

    return Quantizer(grid, numbers_of, jumps=len(beside) > 0)


def _bulk(values: _Values, step: int | float) -> tuple[Any, Any] | None:
    """The least and the greatest sample that is neither a marker nor isolated, if there is one."""
    if not len(values.lowest):
        return None
    low = values.lowest[_isolated(values.lowest, step)]
    from_the_top = values.highest[values.highest >= low][::-1]
    return low, from_the_top[_isolated(from_the_top, step)]


def _beside_no_data(nodata: float | None, low: Any, high: Any, step: int | float, dtype: str) -> Array:
    """A value below the no-data value and one above, if valid samples would round to it; else none."""
    neighbours = []
    if nodata is not None and low < nodata < high and not (isinstance(step, int) and step == 1):
        multiple = _index_of(low.dtype.type(nodata), step) * step
        if low.dtype.type(min(max(multiple, low.item()), high.item())) == nodata:
            distance = step / 4 if isinstance(step, float) else 1
            neighbours = [nodata - distance, nodata + distance]
    return as_array(as_tensor(np.array(neighbours, low.dtype), dtype))


def _isolated(extremes: Array, step: int | float) -> int:
    """How many of the most extreme values to list: those up to the last gap of more than a step."""
    numbers = extremes.tolist()
    return max((at for at in range(1, len(numbers)) if abs(numbers[at] - numbers[at - 1]) > step), default=0)


def _index_of(value: np.generic, step: int | float) -> int:
    """Of the multiple of ``step`` that is nearest."""
    return round(value.item() / step) if isinstance(step, float) else (value.item() + step // 2) // step


def _steps_from(low: np.generic, samples: Array, step: int | float, start: int) -> Array:
    """uint64: each sample's ``_index_of`` less ``start``, that of ``low``; anything for lower samples."""
    if isinstance(step, float):
        with np.errstate(all="ignore"):
            return (np.rint(samples.astype(np.float64) / step) - start).astype(np.uint64)
    # Counted from ``low``, no difference overflows.
    differences = samples.astype(np.uint64) - np.uint64(low.item() % (1 << 64))
    quotients, remainders = np.divmod(differences, np.uint64(step))
    return quotients + (remainders >= np.uint64(start * step + step // 2 + 1 - low.item()))


def _holds(quantizer: Quantizer, chunks: list[Array], nodata: float | None) -> bool:
    """Whether every sample decodes within the error, and none becomes a marker of no data."""
    if chunks[0].dtype.kind == "u" and nodata is None:  # Unsigned integers have no usual markers.
        return True
    for chunk in chunks:
        decoded, error = values_of(quantizer.numbers_of(chunk), quantizer.grid), quantizer.grid.max_error
        if (is_no_data(decoded, nodata) & ~is_no_data(chunk, nodata)).any():
            return False
        if chunk.dtype.kind != "f":  # Integers are always near enough.
            continue
        if error:
            is_right = (np.abs(decoded.astype(np.float64) - chunk) <= error) | (decoded == chunk)
            is_right |= np.isnan(decoded) & np.isnan(chunk)
        else:
            is_right = _bits_of(decoded) == _bits_of(chunk)
        if not is_right.all():
            return False
    return True


def _listed(blank: Grid, chunks: list[Array], rounded: Callable[[Array], Array]) -> Quantizer | None:
    """A list of all distinct values, if each serves two samples on average."""
    most = min(max(sum(map(len, chunks)) // 2, 1), MOST_LISTED)
    keys = _sort_keys(chunks[0][:0])
    for chunk in chunks:
        if len(keys := _distinct(keys, _sort_keys(rounded(chunk)))) > most:
            return None
    values = _sort_keys(keys.view(chunks[0].dtype)).view(chunks[0].dtype)
    grid = blank._replace(last=len(keys) - 1, lowest=_as_bytes(values))
    return Quantizer(grid, lambda samples: keys.searchsorted(_sort_keys(rounded(samples))).astype(np.uint64))


def _as_bits(blank: Grid, size: int, rounded: Callable[[Array], Array]) -> Quantizer:
    grid = blank._replace(last=(1 << 8 * size) - 1)
    return Quantizer(
        grid, lambda samples: _bits_of(rounded(samples)).astype(np.uint64), "float" in grid.dtype
    )


def _to_multiples(samples: Array, step: float, max_error: float, nodata: float | None) -> Array:
    """Floats rounded to multiples of ``step``, wherever that is within the error."""
    if samples.dtype.kind != "f" or not max_error:
        return samples
    with np.errstate(all="ignore"):
        rounded = (np.rint(samples.astype(np.float64) / step) * step).astype(samples.dtype)
        is_near = np.abs(rounded.astype(np.float64) - samples) <= max_error
    return np.where(is_near & ~is_no_data(samples, nodata) & ~is_no_data(rounded, nodata), rounded, samples)


def _power_of_two(max_error: float) -> float:
    """The largest that is at most twice the error."""
    return math.ldexp(1, min(math.frexp(max_error)[1], 1023))


def _sort_keys(samples: Array) -> Array:
    """Integers in the order of the samples, one for each pattern of bits. For floats it undoes itself."""
    if samples.dtype.kind != "f":
        return samples
    bits = samples.view(f"i{samples.itemsize}")
    return bits ^ (bits >> 8 * samples.itemsize - 1) & np.iinfo(bits.dtype).max


def _bits_of(samples: Array) -> Array:
    return samples.view(f"u{samples.itemsize}")


def _as_bytes(*parts: Array) -> bytes:
    values = np.concatenate(parts)
    return values.astype(values.dtype.newbyteorder("<")).tobytes()
