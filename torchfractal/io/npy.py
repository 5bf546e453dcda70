"""Reading NumPy's ``.npy`` files, whose header is checked before their samples are allocated."""

import math
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchfractal.bitstream.container import MAX_CHANNELS
from torchfractal.io.reading import check_length, check_shape, start_of


class Header(NamedTuple):
    """The array that a ``.npy`` file states."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    size: int  # of the header, in bytes


def is_array(file: IO[bytes]) -> bool:
    """Whether a file starts as a ``.npy`` file does. It is left at its start."""
    start = start_of(file, len(np.lib.format.MAGIC_PREFIX))
    file.seek(0)
    return start == np.lib.format.MAGIC_PREFIX


def header_of(file: IO[bytes]) -> Header:
    """Parse the header of a ``.npy`` file."""
    file.seek(0)
    major, _ = np.lib.format.read_magic(file)
    # Version 3 differs from 2 only in how it encodes the names of a record's fields.
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return Header(shape, dtype, file.tell())


def read_samples(file: IO[bytes], *, limited: bool) -> NDArray[Any]:
    """Read the array of a ``.npy`` file. If ``limited``, Pillow's limit on pixels applies to it."""
    header = header_of(file)
    samples = math.prod(header.shape)
    if limited:  # An array that has too many axes or channels is refused only once it is read.
        check_shape(1, 1, max(math.prod(header.shape[:2]), samples // MAX_CHANNELS))
    if not header.dtype.hasobject:
        check_length(file, header.size + samples * header.dtype.itemsize)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)
