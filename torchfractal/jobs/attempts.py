"""Converting one source: an image in a worker, a shard through all workers, or a copy."""

import posixpath
import secrets
import shutil
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

from torchfractal._support.errors import warn
from torchfractal._support.files import named_file
from torchfractal._support.messages import explain, with_flags
from torchfractal.jobs.coders import Coded, Coder
from torchfractal.jobs.names import Naming
from torchfractal.jobs.report import Members, Record, size_in, stamp
from torchfractal.jobs.tasks import Kind, Task
from torchfractal.jobs.workers import Workers
from torchfractal.shards import Member, shard_format

DIED = "its worker process died twice; if memory ran out, try fewer --jobs"

_LISTED = "error", "warnings", "source_size", "orientation"  # of an image in a shard, if it has any


class ShardImage(NamedTuple):
    """An image in a shard, as a worker gets it."""

    shard: str
    name: str
    data: bytes
    outputs: tuple[str, ...]
    beside: tuple[str, ...]  # the names of the other members of its sample


class Outcome(NamedTuple):
    """The record of an attempt, and unless it failed its output: in the scratch folder, or as bytes."""

    record: Record
    staged: Path | None = None
    data: bytes = b""


@dataclass(frozen=True)
class Attempt:
    """A callable that converts or copies one file, or converts one image of a shard. It raises nothing."""

    coder: Coder
    folder: Path
    scratch: Path

    def __call__(self, item: Task | ShardImage) -> Outcome:
        if isinstance(item, Task):
            return self.staged(item, self._copy if item.kind is Kind.COPY else self._convert)
        # A glob may name the shard's folder, but a word in the shard's own name must not select all it holds.
        name = f"{posixpath.dirname(item.shard)}/{item.name}"
        with _noting_warnings() as notes:
            try:
                coded = self.coder(named_file(item.data, item.name), name, item.outputs)
            except Exception as error:
                return Outcome(Record(item.name, error=explain(error), warnings=notes))
        return Outcome(replace(_record_of(item.name, item.outputs, coded), warnings=notes), data=coded.data)

    def memory(self, item: Task | ShardImage) -> int:
        """About the most bytes that a worker needs for an item."""
        if isinstance(item, ShardImage):
            return self.coder.memory(item.data)
        return 0 if item.kind is Kind.COPY else self.coder.memory(self.folder / item.source)

    def staged(self, task: Task, make: Callable[[Task, Path], Record]) -> Outcome:
        """Let ``make`` write a task's output in the scratch folder, and complete its record."""
        source, staged = self.folder / task.source, self.scratch / secrets.token_hex(8)
        # Stamped first, so that a source that changes meanwhile is converted again.
        source_stamp, started = stamp(source), perf_counter()
        with _noting_warnings() as notes:
            try:
                if source.exists() and not source.is_file():  # Reading a pipe would wait for ever.
                    raise OSError(f"{source} is not a regular file")
                record = make(task, staged)
            except Exception as error:
                staged.unlink(missing_ok=True)
                record = Record(task.source, error=explain(error))
        record = replace(
            record, source_stamp=source_stamp, seconds=round(perf_counter() - started, 3), warnings=notes
        )
        if record.output is None:
            return Outcome(record)
        return Outcome(replace(record, bytes=size_in(stamp(staged)), output_stamp=stamp(staged)), staged)

    def _convert(self, task: Task, staged: Path) -> Record:
        coded = self.coder(self.folder / task.source, task.source, task.outputs)
        staged.write_bytes(coded.data)
        return _record_of(task.source, task.outputs, coded)

    def _copy(self, task: Task, staged: Path) -> Record:
        shutil.copyfile(self.folder / task.source, staged)
        return Record(task.source, task.source, "copied")


@dataclass(frozen=True)
class ShardConversion:
    """A callable that rewrites a shard, while the workers convert its images a little ahead of it."""

    folder: Path
    naming: Naming
    workers: Workers[Task | ShardImage, Outcome]
    on_image: Callable[[], None]

    def __call__(self, task: Task, staged: Path) -> Record:
        shard, counts, listed = self.folder / task.source, Counter[str](), list[dict[str, Any]]()

        def convert(members: Iterator[Member]) -> Iterator[tuple[str, bytes] | None]:
            images = (_image_of(task.source, member, naming) for member in members)
            for image, outcome in stack.enter_context(closing(self.workers.ordered(images))):
                assert isinstance(image, ShardImage)
                record, _, data = outcome or Outcome(Record(image.name, error=DIED))
                if record.output in image.beside:
                    record = Record(image.name, error=f"the shard has another member called {record.output}")
                counts.update(record.counts if record.output else ["failed"])
                if facts := {key: value for key in _LISTED if (value := getattr(record, key))}:
                    listed.append({"source": image.name, **facts})
                self.on_image()
                yield (record.output, data) if record.output else None

        kind, takes = shard_format(shard), self.naming.takes_member
        naming = self.naming.for_dataset(member.name for member in kind.members(shard) if takes(member))
        with ExitStack() as stack:  # It stops the workers if the shard fails half way.
            kind.rewrite(shard, staged, takes, convert)
        if not counts:
            warn(f"{shard} holds no {self.naming.sources}, so it is only copied")
        failed, images = counts["failed"], counts["failed"] + counts["images"]
        return Record(
            task.source,
            task.outputs[0],
            "done",
            error=f"{failed:,} of its {images:,} images failed, and stay as they were" if failed else None,
            counts=dict(counts),
            members=Members(listed) if listed else None,
        )


def _image_of(shard: str, member: Member, naming: Naming) -> ShardImage:
    beside = tuple(name for name in member.sample if name != member.name)
    sources = [member.name, *(name for name in beside if naming.takes_file(name, bytes))]
    return ShardImage(shard, member.name, member.read(), naming.outputs(sources)[member.name], beside)


def _record_of(source: str, outputs: tuple[str, ...], coded: Coded) -> Record:
    counts = {"images": 1, "labels": coded.labels, "turned": coded.is_turned}
    counts |= {f"--labels {glob}": True for glob in coded.globs}
    return Record(
        source,
        outputs[coded.choice],
        "done",
        bpp=coded.bpp,
        lossless=coded.lossless,
        source_size=coded.source_size,
        orientation=coded.orientation,
        counts={name: 1 for name, holds in counts.items() if holds},
    )


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """Collect the messages of warnings, each once, in place of showing them."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield notes
        finally:
            notes += dict.fromkeys(with_flags(str(warning.message)) for warning in caught)
