"""The cells of bytes in an Arrow array, at any depth of lists, maps and structs, and replacing only those."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray


class Leaf(NamedTuple):
    """An array of bytes within a column."""

    values: list[bytes | None]
    rows: NDArray[np.int64]  # the row of each value, or −1 if it lies under a null
    paths: list[object] | None  # of each value, if they are the ``bytes`` of Hugging Face's structs


def is_binary(kind: Any) -> bool:
    """Whether an Arrow type is one of bytes."""
    return pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_binary_view(kind)


def is_file(kind: Any) -> bool:
    """Whether an Arrow type is a struct with a file's ``bytes``."""
    return pa.types.is_struct(kind) and any(part.name == "bytes" and is_binary(part.type) for part in kind)


def contains(kind: Any, test: Callable[[Any], bool]) -> bool:
    """Whether an Arrow type, or any type within it, passes a test."""
    return test(kind) or any(contains(kind.field(number).type, test) for number in range(kind.num_fields))


def leaves_of(array: Any, rows: NDArray[np.int64], paths: list[object] | None = None) -> Iterator[Leaf]:
    """Yield the arrays of bytes within an array that is no slice, whose elements lie in these rows."""
    kind, rows = array.type, np.where(array.is_valid(), rows, -1)
    if is_binary(kind):
        yield Leaf(array.to_pylist(), rows, paths)
    for number, child in enumerate(_children(array)):
        if not pa.types.is_struct(kind):
            lengths = kind.list_size if pa.types.is_fixed_size_list(kind) else np.diff(array.offsets)
            yield from leaves_of(child, rows.repeat(lengths))
        elif is_file(kind) and kind.field(number).name == "bytes":
            has_paths = kind.get_field_index("path") >= 0
            yield from leaves_of(
                child, rows, array.field("path").to_pylist() if has_paths else [None] * len(rows)
            )
        else:
            yield from leaves_of(child, rows)


def with_leaves(array: Any, leaves: Iterator[Leaf]) -> Any:
    """The array with the present values of its ``leaves_of``. All else in it keeps its very buffers."""
    if is_binary(array.type):
        return pa.array(next(leaves).values, array.type)
    if not (children := [with_leaves(child, leaves) for child in _children(array)]):
        return array
    buffers = array.buffers()[: array.type.num_buffers]
    return pa.Array.from_buffers(array.type, len(array), buffers, children=children)


def _children(array: Any) -> list[Any]:
    """The arrays directly within a struct, a list or a map; none if no bytes lie in them."""
    kind = array.type
    if not contains(kind, is_binary) or pa.types.is_list_view(kind) or pa.types.is_large_list_view(kind):
        return []
    if pa.types.is_struct(kind):
        return [array.field(number) for number in range(kind.num_fields)]
    return [array.values] if kind.num_fields else []
