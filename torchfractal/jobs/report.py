"""The JSON Lines report of a job, which is also what a rerun resumes from."""

import json
import re
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from torchfractal._support.ranks import Rank
from torchfractal._support.storage import keep_permissions

Result = TypeVar("Result")

# Seconds between tries at a file that is in use. Another rank holds a report only while it reads it.
_PAUSES = 0.01, 0.05, 0.2, 1.0

_OWN_FILE = re.compile(r"(en|de)code-report(\.\d+)?\.jsonl|\.(en|de)code-partial-\d+-of-\d+|\.job-lock")


class ReportError(RuntimeError):
    """The report cannot be written, so the job cannot go on."""


class Members:
    """What a report lists of the images in one shard. A dataset may have millions, so it stays compressed."""

    def __init__(self, members: list[dict[str, Any]]) -> None:
        self._data = zlib.compress(json.dumps(members).encode(), 1)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(json.loads(zlib.decompress(self._data)))


@dataclass(frozen=True)
class Record:
    """The outcome for one source file: a line of the report. ``docs/folders.md`` describes the fields."""

    source: str
    output: str | None = None
    status: str = "failed"
    bytes: int | None = None
    bpp: float | None = None
    lossless: bool | None = None
    seconds: float | None = None
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    settings: str | None = None
    source_stamp: str | None = None
    output_stamp: str | None = None
    revision: int = 0
    source_size: tuple[int, int] | None = None
    orientation: int | None = None
    counts: dict[str, int] = field(default_factory=dict)
    members: Members | None = None


def is_report(name: str) -> bool:
    """Whether this is a job's report, or one of the hidden files that it keeps beside that while it runs."""
    return _OWN_FILE.fullmatch(name.rpartition("/")[2]) is not None


def stamp(path: Path) -> str | None:
    """Return a file's size and modification time as one string, to detect changes; None if it is missing."""
    try:
        status = path.stat()
    except OSError:
        return None
    return f"{status.st_size}:{status.st_mtime_ns}"


def size_in(stamp: str | None) -> int:
    """Return the file size in bytes that a ``stamp`` records, or 0 for None."""
    return int(stamp.partition(":")[0]) if stamp else 0


class Report:
    """A job's report: the latest record of each source from any rank, and this rank's file to add to."""

    def __init__(self, out: Path, command: str, rank: Rank) -> None:
        self._alone = rank.count == 1
        self.path = out / f"{command}-report{'' if self._alone else f'.{rank.index}'}.jsonl"
        self._others = [path for path in out.glob(f"{command}-report.*jsonl") if _is_other(path, self.path)]
        self.latest: dict[str, Record] = {}
        self._kept: dict[str, Record] = {}
        for path in (*self._others, self.path):
            for record in _read(path):
                if record.revision >= self.latest.get(record.source, record).revision:
                    self.latest[record.source] = record
                    # Another rank may not have read our old lines yet, so they stay until superseded.
                    if self._alone or path == self.path:
                        self._kept[record.source] = record

    def append(self, record: Record) -> None:
        self._kept[record.source] = record
        with self._writing(), self.path.open("ab") as file:
            file.write(_line(record))

    def rewrite(self, records: list[Record], scratch: Path) -> None:
        """Add ``records`` and rewrite this rank's report with one line for each source.

        A process that runs alone also absorbs the files of earlier ranks.
        """
        self._kept |= {record.source: record for record in records}
        with self._writing():
            self._rewrite(records, scratch / self.path.name)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ReportError(f"cannot write the report {self.path}: {error.strerror or error}") from None

    def _rewrite(self, records: list[Record], temporary: Path) -> None:
        with temporary.open("wb") as file:
            file.writelines(_line(self._kept[source]) for source in sorted(self._kept))
        keep_permissions(self.path, temporary)
        try:
            _when_free(lambda: temporary.replace(self.path))
        except PermissionError:
            # A reader keeps it open. The highest revision counts, so adding lines says the same as replacing.
            torn = self.path.read_bytes()[-1:] not in b"\n"
            with self.path.open("ab") as file:
                file.write(b"\n" * torn + b"".join(map(_line, records)))
            return
        if self._alone:
            for path in self._others:
                with suppress(FileNotFoundError, PermissionError):  # A later run absorbs it again.
                    path.unlink()


def _when_free(action: Callable[[], Result]) -> Result:
    """Run a file operation, retrying while another process has the file in use.

    Windows refuses to replace a file that is open, and to open one that is being replaced.
    """
    for pause in _PAUSES:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def _is_other(path: Path, report: Path) -> bool:
    return path != report and (len(path.suffixes) == 1 or path.stem.partition(".")[2].isdecimal())


def _line(record: Record) -> bytes:
    # A name that is not valid Unicode holds surrogates, whose backslash escapes are valid JSON.
    return f"{json.dumps(vars(record), ensure_ascii=False, default=list)}\n".encode(errors="backslashreplace")


def _read(path: Path) -> list[Record]:
    records = []
    with suppress(FileNotFoundError):
        for line in _when_free(path.read_bytes).splitlines():
            with suppress(ValueError, TypeError):  # A kill can tear a line.
                fields = dict(json.loads(line))
                fields["members"] = Members(fields["members"]) if fields.get("members") else None
                records.append(Record(**fields))
    return records
