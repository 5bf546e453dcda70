"""The samples that a grid's numbers stand for. This is part of the format."""

import numpy as np
import torch
from torch import Tensor

from torchfractal.bitstream.sample_types import Grid
from torchfractal.kernels.jit import Array

_HELD_AS = {"bfloat16": "float32", "bool": "uint8"}


def values_of(numbers: Array, grid: Grid) -> Array:
    """For unsigned ``numbers`` of at most ``grid.last``."""
    dtype = np.dtype(_HELD_AS.get(grid.dtype, grid.dtype))
    if grid.last < min(numbers.size, 1 << 16) - 1:  # Few values, so work each out once.
        return values_of(np.arange(grid.last + 1, dtype=np.uint16), grid).take(numbers.astype(np.intp))
    if isinstance(grid.step, float):
        with np.errstate(over="ignore"):
            values = ((numbers.astype(np.int64) + grid.origin) * grid.step).astype(dtype)
    else:
        bits = numbers.astype(np.uint64) * np.uint64(grid.step) + np.uint64(grid.origin)
        values = bits.astype(f"u{dtype.itemsize}").view(dtype)
    for listed, is_lowest in ((grid.lowest, True), (grid.highest, False)):
        if len(table := np.frombuffer(listed, dtype.newbyteorder("<"))):
            places = numbers if is_lowest else np.uint64(grid.last) - numbers
            is_listed = places < np.uint64(len(table))
            values[is_listed] = (table if is_lowest else table[::-1])[places[is_listed]]
    return values


def as_array(samples: Tensor) -> Array:
    """A tensor's samples in a type that NumPy can reckon with."""
    samples = samples.cpu()
    if samples.dtype == torch.bfloat16:  # It is the upper half of a float32.
        return (samples.view(torch.uint16).numpy().astype(np.uint32) << 16).view(np.float32)
    return (samples.view(torch.uint8) if samples.dtype == torch.bool else samples).numpy()


def as_tensor(values: Array, dtype: str) -> Tensor:
    """Undo ``as_array``."""
    if dtype == "bfloat16":
        return torch.from_numpy((values.view(np.uint32) >> 16).astype(np.uint16)).view(torch.bfloat16)
    return torch.from_numpy(values != 0 if dtype == "bool" else values)
