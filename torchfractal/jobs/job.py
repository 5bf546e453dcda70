"""Converting one rank's share of a folder, so that a killed run can be resumed and loses nothing.

A result is written in a scratch folder, then recorded, then moved into place. So every output is whole, and
the report knows every output that the job made.
"""

import filecmp
import os
import secrets
import shutil
import warnings
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from time import perf_counter

from torchfractal._support.ranks import Rank
from torchfractal._support.storage import keep_permissions
from torchfractal.jobs.coders import Coder
from torchfractal.jobs.memory import available_memory
from torchfractal.jobs.report import Record, Report, stamp
from torchfractal.jobs.tasks import Task
from torchfractal.jobs.workers import in_workers

Explain = Callable[[Exception], str]

_DIED = "its worker process died twice; if memory ran out, try fewer --jobs"


class Job:
    """One rank's share of a folder conversion: the files that are still pending, and those that are skipped.

    Making a job only reads the folders; ``run`` changes them. ``settings`` is a digest of the options that
    affect the outputs.
    """

    def __init__(
        self, command: str, folder: Path, out: Path, tasks: list[Task], settings: str, rank: Rank
    ) -> None:
        self._folder, self._out, self._settings, self._rank = folder, out, settings, rank
        self._scratch_prefix = f".{command}-partial-"
        self._scratch = out / f"{self._scratch_prefix}{rank.index}-of-{rank.count}"
        self.report = Report(out, command, rank)
        self._made = {record.output for record in self.report.latest.values()}
        self.pending: list[Task] = []
        self.skipped: list[Record] = []
        # Ranks share out all the files, not the pending ones, which depend on when a rank looks.
        for task in tasks[rank.index :: rank.count]:
            record = self.report.latest.get(task.source)
            if record and self._is_current(task, record):
                self.skipped.append(replace(record, status="skipped", revision=record.revision + 1))
            else:
                self.pending.append(task)
        # Largest first, so that no worker is left alone with a long file at the end.
        self.pending.sort(key=lambda task: _size(folder / task.source), reverse=True)

    def run(
        self, coder: Coder | None, workers: int, explain: Explain, *, force: bool
    ) -> Generator[Record, None, None]:
        """Convert the pending files and yield their records. Without such files, no coder is needed."""
        self._clear_scratch()
        self._scratch.mkdir(parents=True)
        try:
            self.report.rewrite(self.skipped, self._scratch)
            if coder is not None:
                attempt = _Attempt(coder, self._folder, self._scratch, explain)
                results = (
                    in_workers(attempt, self.pending, workers, partial(self._share, coder, self._memory()))
                    if workers > 1
                    else ((task, attempt(task)) for task in self.pending)
                )
                with closing(results):
                    for task, result in results:
                        record, staged = result or (Record(task.source, error=_DIED), None)
                        yield self._settle(record, staged, explain, force)
                self.report.rewrite([], self._scratch)
        finally:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def _memory(self) -> int:
        """Return this rank's share of the machine's available memory, in bytes."""
        return max(available_memory() // self._rank.local_count, 1)

    def _share(self, coder: Coder, memory: int, task: Task) -> float:
        return coder.memory(self._folder / task.source) / memory

    def _is_current(self, task: Task, record: Record) -> bool:
        return (
            record.status != "failed"
            and record.output in task.outputs
            and record.settings == self._settings
            and record.source_stamp == stamp(self._folder / task.source)
            and record.output_stamp == stamp(self._out / record.output)
        )

    def _clear_scratch(self) -> None:
        """Remove what killed runs left, but not the scratch folders of the ranks now beside this one."""
        for path in self._out.glob(f"{self._scratch_prefix}*"):
            if path == self._scratch or not path.name.endswith(f"-of-{self._rank.count}"):
                shutil.rmtree(path, ignore_errors=True)

    def _settle(self, record: Record, staged: Path | None, explain: Explain, force: bool) -> Record:
        """Record an attempt, and move its file into place."""
        record = replace(record, settings=self._settings, revision=self.report.next_revision(record.source))
        if staged and record.output:
            target = self._out / record.output
            try:
                _check_target(target, staged, replaceable=force or record.output in self._made)
                target.parent.mkdir(parents=True, exist_ok=True)
                keep_permissions(target, staged)
                self.report.append(record)
                staged.replace(target)
                return record
            except OSError as error:
                staged.unlink(missing_ok=True)
                record = replace(
                    record,
                    status="failed",
                    bytes=None,
                    bpp=None,
                    lossless=None,
                    output_stamp=None,
                    error=explain(error),
                )
        # An earlier run's output stays, and stays the job's to replace.
        earlier = self.report.latest.get(record.source)
        record = replace(record, output=earlier.output if earlier else None)
        self.report.append(record)
        return record


@dataclass(frozen=True)
class _Attempt:
    """A callable that converts one file into the scratch folder, and returns its record and its path."""

    coder: Coder
    folder: Path
    scratch: Path
    explain: Explain

    def __call__(self, task: Task) -> tuple[Record, Path | None]:
        source, name, staged = self.folder / task.source, secrets.token_hex(8), None
        paths = [self.scratch / f"{name}{Path(output).suffix}" for output in task.outputs]
        # Stamped first, so that a source that changes meanwhile is converted again.
        record, started = Record(task.source, source_stamp=stamp(source)), perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                if source.exists() and not source.is_file():  # Reading a pipe would wait for ever.
                    raise OSError(f"{source} is not a regular file")
                choice, bpp, lossless = self.coder(source, paths)
            except Exception as error:
                record = replace(record, error=self.explain(error))
            else:
                staged = paths[choice]
                record = replace(
                    record, status="done", output=task.outputs[choice], bpp=bpp, lossless=lossless
                )
                record = replace(record, bytes=_size(staged), output_stamp=stamp(staged))
        messages = [str(warning.message) for warning in caught]
        return replace(record, seconds=round(perf_counter() - started, 3), warnings=messages), staged


def _check_target(target: Path, staged: Path, *, replaceable: bool) -> None:
    if not os.path.lexists(target):
        return
    if not target.is_file():
        raise FileExistsError(f"{target} is not a regular file; move it away")
    # Replacing a file with its equal loses nothing, so a job survives the loss of its report.
    if not replaceable and not filecmp.cmp(staged, target, shallow=False):
        raise FileExistsError(f"{target} exists and this job did not make it; add --force to replace it")


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return 0
