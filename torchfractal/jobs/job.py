"""Converting one rank's share of a folder, so that a killed run can be resumed and loses nothing.

A result is written in a scratch folder, then recorded, then moved into place. So every output is whole, and
the report knows every output that the job made.
"""

import filecmp
import os
import shutil
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from torchfractal._support.messages import explain
from torchfractal._support.ranks import Rank
from torchfractal._support.storage import keep_permissions
from torchfractal.io.extensions import suffix_in
from torchfractal.jobs.attempts import DIED, Attempt, Outcome, ShardConversion
from torchfractal.jobs.coders import Coder
from torchfractal.jobs.memory import available_memory
from torchfractal.jobs.names import Naming
from torchfractal.jobs.report import Record, Report, size_in, stamp
from torchfractal.jobs.tasks import Kind, Task
from torchfractal.jobs.workers import Workers


class Settings(NamedTuple):
    """Digests of a job's options. A change in them makes it convert a file again."""

    outputs: str  # of those that shape the outputs
    with_limits: str  # and of those that let more images pass, which matter to a shard in which some failed

    def of(self, kind: Kind, record: Record) -> str | None:
        """The digest that a record depends on."""
        if kind is Kind.COPY:
            return None
        return self.with_limits if record.counts.get("failed") else self.outputs


class Job:
    """One rank's share of a folder conversion: the files that are pending, skipped and left out.

    Making a job only reads the folders; ``run`` changes them.
    """

    def __init__(
        self, command: str, folder: Path, out: Path, tasks: list[Task], settings: Settings, rank: Rank
    ) -> None:
        self._folder, self._out, self._settings, self._rank = folder, out, settings, rank
        self._scratch_prefix = f".{command}-partial-"
        self._scratch = out / f"{self._scratch_prefix}{rank.index}-of-{rank.count}"
        self.report = Report(out, command, rank)
        self._made = {record.output for record in self.report.latest.values()}
        self._folders = [task.source for task in tasks if task.kind is Kind.FOLDER]
        self.pending: list[Task] = []
        self.skipped: list[Record] = []
        self.left_out: list[Record] = []
        is_in_place = folder.resolve() == out.resolve()
        # Ranks share out all the files, not the pending ones, which depend on when a rank looks. Shards of
        # one format come together, or a rank could get only the small files that lie between them.
        tasks = sorted(
            tasks, key=lambda task: (task.kind.value, task.kind is Kind.SHARD and suffix_in(task.source))
        )
        for task in tasks[rank.index :: rank.count]:
            record = self.report.latest.get(task.source)
            if task.kind is Kind.FOLDER or (
                is_in_place and task.kind is Kind.LEFT_OUT and task.source in self._made
            ):
                continue
            if record and self._is_current(task, record):
                self.skipped.append(replace(record, status="skipped", revision=record.revision + 1))
            elif task.kind is Kind.LEFT_OUT:
                self.left_out.append(self._next_record(Record(task.source, status="left out")))
            else:
                self.pending.append(task)
        # Largest first, so that no worker is left alone with a long file at the end.
        self.pending.sort(key=lambda task: size_in(stamp(folder / task.source)), reverse=True)

    def run(
        self, coder: Coder | None, naming: Naming, workers: int, on_image: Callable[[], None], *, force: bool
    ) -> Generator[Record, None, None]:
        """Convert the pending files and yield their records. Without such files, no coder is needed.

        ``on_image`` is called after each image of a shard.
        """
        self._clear_scratch()
        self._scratch.mkdir(parents=True)
        try:
            self.report.rewrite(self.skipped + self.left_out, self._scratch)
            for folder in self._folders:
                (self._out / folder).mkdir(parents=True, exist_ok=True)
            if coder is not None:
                with closing(self._outcomes(coder, naming, workers, on_image)) as outcomes:
                    for task, outcome in outcomes:
                        yield self._settle(task, outcome, force)
                self.report.rewrite([], self._scratch)
        finally:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def _outcomes(
        self, coder: Coder, naming: Naming, count: int, on_image: Callable[[], None]
    ) -> Generator[tuple[Task, Outcome], None, None]:
        """Give the workers the single files, and then the images of one shard after another."""
        attempt = Attempt(coder, self._folder, self._scratch)
        memory = max(available_memory() // self._rank.local_count, 1)  # this rank's share of the machine's
        with closing(Workers(attempt, count, lambda item: attempt.memory(item) / memory)) as workers:
            files = [task for task in self.pending if task.kind is not Kind.SHARD]
            with closing(workers.unordered(files)) as results:
                for task, outcome in results:
                    assert isinstance(task, Task)
                    yield task, outcome or Outcome(Record(task.source, error=DIED))
            convert = ShardConversion(self._folder, naming, workers, on_image)
            for task in self.pending:
                if task.kind is Kind.SHARD:
                    yield task, attempt.staged(task, convert)

    def _is_current(self, task: Task, record: Record) -> bool:
        return (
            record.status not in ("failed", "left out")
            and record.output in task.outputs
            and record.settings
            == self._settings.of(Kind.COPY if task.kind is Kind.LEFT_OUT else task.kind, record)
            and record.source_stamp == stamp(self._folder / task.source)
            and record.output_stamp == stamp(self._out / record.output)
        )

    def _clear_scratch(self) -> None:
        """Remove what killed runs left, but not the scratch folders of the ranks now beside this one."""
        for path in self._out.glob(f"{self._scratch_prefix}*"):
            if path == self._scratch or not path.name.endswith(f"-of-{self._rank.count}"):
                shutil.rmtree(path, ignore_errors=True)

    def _settle(self, task: Task, outcome: Outcome, force: bool) -> Record:
        """Record an attempt, and move its file into place."""
        record, staged, _ = outcome
        record = self._next_record(replace(record, settings=self._settings.of(task.kind, record)))
        if staged and record.output:
            target = self._out / record.output
            try:
                _check_target(
                    target,
                    self._folder / task.source,
                    staged,
                    replaceable=force or record.output in self._made,
                )
                target.parent.mkdir(parents=True, exist_ok=True)
                keep_permissions(target, staged)
                self.report.append(record)
                staged.replace(target)
                return record
            except OSError as error:
                staged.unlink(missing_ok=True)
                failed = Record(
                    task.source, error=explain(error), warnings=record.warnings, seconds=record.seconds
                )
                record = self._next_record(replace(failed, source_stamp=record.source_stamp))
        self.report.append(record)
        return record

    def _next_record(self, record: Record) -> Record:
        """A record as it follows its source's last. If it has no output, an earlier one stays the job's."""
        earlier = self.report.latest.get(record.source)
        if earlier is None:
            return record
        return replace(record, output=record.output or earlier.output, revision=earlier.revision + 1)


def _check_target(target: Path, source: Path, staged: Path, *, replaceable: bool) -> None:
    if not os.path.lexists(target):
        return
    if not target.is_file():
        raise FileExistsError(f"{target} is not a regular file; move it away")
    if target.resolve() == source.resolve():
        raise FileExistsError(f"{target} is the input; choose another folder with -o")
    # Replacing a file with its equal loses nothing, so a job survives the loss of its report.
    if not replaceable and not filecmp.cmp(staged, target, shallow=False):
        raise FileExistsError(f"{target} exists and this job did not make it; add --force to replace it")
