"""What precedes the pixels: lists of numbers, and the mode of each cell."""

from torchfractal.kernels.integer_simd import at, bit_length, integer
from torchfractal.kernels.jit import Array, Record, helper, kernel
from torchfractal.methods.lossless.format.arithmetic import has_run_out
from torchfractal.methods.lossless.format.cells import GRAPHIC, PHOTOGRAPHIC, UNCOVERED
from torchfractal.methods.lossless.format.contexts import (
    COVERED,
    MODE,
    NUMBER_BIT,
    NUMBER_LENGTH,
    context,
)
from torchfractal.methods.lossless.format.counters import code_counted

_NUMBER_BITS = 16


@helper
def code_number(model: Record, data: Array, counters: Array, field: int, number: int) -> int:
    """A number below 2¹⁶: its length in unary, then its bits after the leading 1."""
    length = integer(0)
    while length < _NUMBER_BITS:
        longer = bit_length(number) > length
        if not code_counted(model, data, counters, context(NUMBER_LENGTH, field, length, 0, 0), longer):
            break
        length += 1
    known = min(length, 1)
    for shift in range(length - 2, -1, -1):
        hashed = context(NUMBER_BIT, field, length, known, 0)
        known = 2 * known + code_counted(model, data, counters, hashed, number >> shift & 1 == 1)
    return known


@kernel
def code_numbers(models: Array, data: Array, counters: Array, field: int, numbers: Array) -> None:
    """A list of int64 ``numbers``."""
    for index in range(len(numbers)):
        if has_run_out(models[0], data):
            return
        numbers[index] = code_number(models[0], data, counters, field, numbers[index])


@kernel
def code_modes(models: Array, data: Array, counters: Array, whole: int, modes: Array) -> None:
    """uint8 ``modes``, which has a border of uncovered cells above and at both sides."""
    model: Record = models[0]
    for row in range(1, modes.shape[0]):
        above, here = modes[row - 1], modes[row]
        if has_run_out(model, data):
            return
        for column in range(1, len(here) - 1):
            west, north = at(here, column - 1), at(above, column)
            north_west, north_east = at(above, column - 1), at(above, column + 1)
            mode = at(here, column)
            hashed = context(COVERED, west, north, north_west, north_east)
            if whole or code_counted(model, data, counters, hashed, mode != UNCOVERED):
                hashed = context(MODE, west, north, north_west, north_east)
                here[column] = GRAPHIC + code_counted(model, data, counters, hashed, mode == PHOTOGRAPHIC)
