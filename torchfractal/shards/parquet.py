"""Parquet files, in which Hugging Face keeps an image as a struct of its file's ``bytes`` and ``path``.

A member is a cell of bytes, in any lists, maps and structs, and is named ``column/row/path``. Only
its bytes are ever replaced: the path stays, since it often names the sample elsewhere.
"""

import json
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchfractal.io import signatures
from torchfractal.shards.member import Convert, Member, Takes

try:
    import pyarrow as pa
    import pyarrow.parquet as pq

    from torchfractal.shards import arrow
except ImportError as error:
    raise ImportError('parquet files need pyarrow, the extra "parquet"; pip install pyarrow') from error

_BATCH_BYTES = 1 << 20  # read at a time
_GROUP_BYTES = 1 << 23  # A row group is held until it is written, so a larger one is split.
_PAGE_ROWS = 16  # A page ends only after a multiple of this many values, and a reader holds it whole.

_CODECS = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}  # as the writer names them


class _Cell(NamedTuple):
    """A member, and where its bytes lie."""

    member: Member
    values: list[bytes | None]
    place: int


class _Batch:
    """A few rows, with the cells of bytes in their columns of images. Those can be replaced."""

    def __init__(self, rows: Any, first_row: int, ends_group: bool, columns: dict[str, bool]) -> None:
        self._rows, self._columns, self.ends_group = rows, columns, ends_group
        # A copy, which is sure to be no slice.
        self._arrays = {name: pa.concat_arrays([rows.column(name)]) for name in columns}
        numbers = np.arange(first_row, first_row + len(rows))
        self._leaves = {name: list(arrow.leaves_of(array, numbers)) for name, array in self._arrays.items()}

    def cells(self) -> Iterator[_Cell]:
        for name, leaves in self._leaves.items():
            for values, rows, paths in leaves:
                for place, data in enumerate(values):
                    if data is not None and rows[place] >= 0:
                        start, path = data[: signatures.LENGTH], paths and paths[place]
                        is_declared = self._columns[name] and paths is not None
                        is_image = is_declared or signatures.is_image(start) or signatures.is_frac(start)
                        title = f"{name}/{rows[place]}" + (f"/{path}" if path else "")
                        yield _Cell(
                            Member(title, len(data), start, partial(bytes, data), is_image), values, place
                        )

    def rows(self) -> Any:
        """The rows with the present values of their cells."""
        rows = self._rows
        for name, array in self._arrays.items():
            column = arrow.with_leaves(array, iter(self._leaves[name]))
            rows = rows.set_column(rows.schema.get_field_index(name), rows.schema.field(name), column)
        return rows


def members(shard: Path) -> Generator[Member, None, None]:
    """Yield the cells of bytes in a file's columns of images."""
    with _opened(shard) as file:
        yield from (cell.member for batch in _batches(file, shard) for cell in batch.cells())


def rewrite(shard: Path, target: Path, takes: Takes, convert: Convert) -> None:
    """Copy a file with some cells converted, and with its schema, notes and compression."""
    unwritten, unanswered = deque[_Batch](), deque[tuple[_Batch, _Cell]]()
    group, size = list[Any](), 0  # the rows for the next row group, and their bytes

    def taken() -> Iterator[Member]:
        for batch in _batches(file, shard):
            unwritten.append(batch)
            for cell in batch.cells():
                if takes(cell.member):
                    unanswered.append((batch, cell))
                    yield cell.member
            write_finished()

    def write_finished() -> None:
        nonlocal group, size
        while unwritten and not (unanswered and unanswered[0][0] is unwritten[0]):
            group.append((batch := unwritten.popleft()).rows())
            size += group[-1].nbytes
            if batch.ends_group or size >= _GROUP_BYTES:
                writer.write_table(pa.Table.from_batches(group), row_group_size=sum(map(len, group)))
                group, size = [], 0

    with _opened(shard, _int96_unit(shard)) as file, _writer(file, target) as writer:
        for replacement in convert(taken()):
            _, cell = unanswered.popleft()
            if replacement:
                cell.values[cell.place] = replacement[1]
        write_finished()


def _opened(shard: Path, int96_unit: str = "ns") -> Any:
    with _naming(shard):
        return pq.ParquetFile(
            shard,
            buffer_size=_BATCH_BYTES,
            pre_buffer=False,
            page_checksum_verification=True,
            coerce_int96_timestamp_unit=int96_unit,
        )


def _int96_unit(shard: Path) -> str:
    """The finest unit that holds a file's INT96 timestamps. Nanoseconds overflow outside 1678 to 2262."""
    with _opened(shard) as fine, _opened(shard, "us") as wide, _naming(shard):
        columns = [column.path for column in fine.schema if column.physical_type == "INT96"]
        batches = (file.iter_batches(columns=columns, use_threads=False) for file in (fine, wide))
        for nanoseconds, microseconds in zip(*batches, strict=True) if columns else ():
            try:
                microseconds.cast(nanoseconds.schema)
            except pa.ArrowInvalid:
                return "us"
    return "ns"


@contextmanager
def _naming(shard: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"cannot read {shard} as a parquet file: {error}") from None


def _batches(file: Any, shard: Path) -> Iterator[_Batch]:
    """Yield a few rows at a time."""
    row, columns = 0, _image_columns(file.schema_arrow)
    with _naming(shard):
        for number in range(file.num_row_groups):
            group = file.metadata.row_group(number)
            # The stated size counts a repeated value once, so the rows are limited too.
            rows = min(max(_BATCH_BYTES * group.num_rows // max(group.total_byte_size, 1), 1), 256)
            end = row + group.num_rows
            for batch in file.iter_batches(rows, [number], use_threads=False):
                yield _Batch(batch, row, row + len(batch) == end, columns)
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
    for test in (arrow.is_file, arrow.is_binary):
        if found := [field.name for field in schema if arrow.contains(field.type, test)]:
            return dict.fromkeys(found, False)
    return {}
