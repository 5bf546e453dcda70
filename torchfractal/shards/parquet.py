"""Parquet files, in which Hugging Face keeps an image as a struct of its file's ``bytes`` and ``path``.

A member is a cell of bytes, at any depth of lists and structs, and is named ``column/row/path``. Only its
bytes are ever replaced: the path stays, since it often names the sample elsewhere.
"""

import itertools
import json
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from torchfractal.io import signatures
from torchfractal.shards.member import Member, Replace

try:
    import pyarrow as pa
    import pyarrow.parquet as pq
except ImportError as error:
    raise ImportError('parquet files need pyarrow, the extra "parquet"; pip install pyarrow') from error

_BATCH_BYTES = 1 << 20  # read at a time
_GROUP_BYTES = 1 << 23  # A row group is held until it is written, so a larger one is split.
_PAGE_ROWS = 16  # A page ends only after a multiple of this many values, and a reader holds it whole.

_CODECS = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}  # as the writer names them


def members(shard: Path) -> Generator[Member, None, None]:
    """Yield the cells of bytes in a file's columns of images."""
    with _opened(shard) as file:
        columns = _image_columns(file.schema_arrow)
        for first_row, batch, _ in _batches(file, shard, list(columns)) if columns else ():
            found: list[Member] = []
            _replaced_batch(batch, first_row, columns, found.append)
            yield from found


def rewrite(shard: Path, target: Path, replace: Replace) -> None:
    """Copy a file with the cells that ``replace`` gives, and with its schema, notes and compression."""
    with _opened(shard) as file, _writer(file, target) as writer:
        columns, group, size = _image_columns(file.schema_arrow), [], 0
        for first_row, batch, ends_group in _batches(file, shard):
            group.append(_replaced_batch(batch, first_row, columns, replace))
            size += group[-1].nbytes
            if ends_group or size >= _GROUP_BYTES:
                table, group, size = pa.Table.from_batches(group), [], 0
                writer.write_table(table, row_group_size=len(table))


def _opened(shard: Path) -> Any:
    with _naming(shard):
        return pq.ParquetFile(
            shard, buffer_size=_BATCH_BYTES, pre_buffer=False, page_checksum_verification=True
        )


@contextmanager
def _naming(shard: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"cannot read {shard} as a parquet file: {error}") from None


def _batches(file: Any, shard: Path, columns: list[str] | None = None) -> Iterator[tuple[int, Any, bool]]:
    """Yield a few rows at a time, with the number of the first, and whether they end a row group."""
    row = 0
    with _naming(shard):
        for number in range(file.num_row_groups):
            group = file.metadata.row_group(number)
            # The stated size counts a repeated value once, so the rows are limited too.
            rows = min(max(_BATCH_BYTES * group.num_rows // max(group.total_byte_size, 1), 1), 256)
            end = row + group.num_rows
            for batch in file.iter_batches(rows, [number], columns, use_threads=False):
                yield row, batch, row + len(batch) == end
                row += len(batch)
            if row != end:
                raise OSError(f"row group {number} ends after {row - end + group.num_rows:,} of its rows")


def _writer(file: Any, target: Path) -> Any:
    first = file.metadata.row_group(0) if file.num_row_groups else None
    chunks = [first.column(number) for number in range(first.num_columns)] if first else []
    writer = pq.ParquetWriter(
        target,
        file.schema_arrow,
        compression={one.path_in_schema: _CODECS.get(one.compression, one.compression) for one in chunks},
        use_deprecated_int96_timestamps=any(one.physical_type == "INT96" for one in chunks),
        use_compliant_nested_type=False,  # Lists keep the names that the file gives their items.
        write_batch_size=_PAGE_ROWS,
        write_page_index=any(one.has_offset_index for one in chunks),
    )
    notes = file.metadata.metadata or {}
    if more := notes.keys() - {b"ARROW:schema", *(file.schema_arrow.metadata or ())}:
        writer.add_key_value_metadata({key: notes[key] for key in sorted(more)})
    return writer


def _image_columns(schema: Any) -> dict[str, bool]:
    """The columns that may hold images, each with whether the schema's notes say so.

    Without such notes, those of Hugging Face's structs are taken, and without those, all that hold bytes.
    """
    with suppress(KeyError, TypeError, ValueError):
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        if declared := [name for name in schema.names if '"_type": "Image"' in json.dumps(features[name])]:
            return dict.fromkeys(declared, True)
    for test in (_is_file, _is_binary):
        if found := [field.name for field in schema if _contains(field.type, test)]:
            return dict.fromkeys(found, False)
    return {}


def _contains(kind: Any, test: Callable[[Any], bool]) -> bool:
    return test(kind) or any(_contains(kind.field(number).type, test) for number in range(kind.num_fields))


def _is_binary(kind: Any) -> bool:
    return pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_binary_view(kind)


def _is_file(kind: Any) -> bool:
    return pa.types.is_struct(kind) and any(
        field.name == "bytes" and _is_binary(field.type) for field in kind
    )


def _replaced_batch(batch: Any, first_row: int, columns: dict[str, bool], replace: Replace) -> Any:
    """The batch with its members replaced. They are met row by row, so a batch's size does not matter."""
    cells, changed = {name: batch.column(name).to_pylist() for name in columns}, set()
    for row, name in itertools.product(range(len(batch)), columns):
        for holder, key in _places(cells[name], row):
            data, start = holder[key], holder[key][: signatures.LENGTH]
            path = holder.get("path") if key == "bytes" else None
            is_image = (
                (columns[name] and key == "bytes") or signatures.is_image(start) or signatures.is_frac(start)
            )
            title = f"{name}/{first_row + row}" + (f"/{path}" if path else "")
            if replacement := replace(Member(title, len(data), start, partial(bytes, data), is_image)):
                holder[key] = replacement[1]
                changed.add(name)
    for name in changed:
        field = batch.schema.field(name)
        batch = batch.set_column(batch.schema.get_field_index(name), field, pa.array(cells[name], field.type))
    return batch


def _places(holder: Any, key: int | str) -> Iterator[tuple[Any, int | str]]:
    """Yield the list or dict, and the place in it, of all the bytes within ``holder[key]``."""
    value = holder[key]
    if isinstance(value, bytes):
        yield holder, key
    elif isinstance(value, dict | list):
        for inner in value if isinstance(value, dict) else range(len(value)):
            yield from _places(value, inner)
