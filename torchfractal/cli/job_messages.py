"""What ``encode`` and ``decode`` say while they convert a folder or a shard, and when they end."""

import argparse
from collections import Counter
from pathlib import Path

from tqdm import tqdm

from torchfractal._support.messages import complain, say
from torchfractal._support.ranks import Rank
from torchfractal.cli.sizes import before_and_after, growth_warning
from torchfractal.io.extensions import suffix_in
from torchfractal.jobs.job import Job
from torchfractal.jobs.names import matches
from torchfractal.jobs.report import Record, size_in
from torchfractal.jobs.tasks import Kind, Task

_BAR_DELAY = 1.0  # seconds; work that ends sooner shows no bar
_REPEATS = 5  # of one warning, after which it is only counted
_SUFFIXES_NAMED = 3


class _Bar(tqdm):  # type: ignore[type-arg]
    monitor_interval = 0  # No thread may run while workers are forked.


class Progress:
    """A bar that counts a job's files and the images in its shards, below their warnings and errors."""

    def __init__(self, folder: Path, files: int, *, hidden: bool) -> None:
        self._folder, self._hidden, self._images, self._said = folder, hidden or not files, 0, Counter[str]()
        self._bar = _Bar(
            total=files,
            unit="file",
            leave=False,
            delay=_BAR_DELAY,
            miniters=0,
            smoothing=0,
            disable=self._hidden,
        )

    def count_image(self) -> None:
        """Count an image in a shard."""
        self._images += 1
        self._bar.set_postfix_str(f"{self._images:,} images", refresh=False)
        self._bar.update(0)

    def count(self, record: Record) -> Record:
        """Count a file, say what went wrong with it, and return its record."""
        source = str(self._folder / record.source)
        for member in record.members or ():
            self._tell(member.get("warnings", []), member.get("error"), source, member["source"])
        self._tell(record.warnings, record.error, source)
        self._bar.update()
        return record

    def close(self) -> None:
        """Remove the bar, and count the warnings that were not shown."""
        self._bar.close()
        for text, times in self._said.items():
            if times > _REPEATS:
                complain("warning", f"{_images(times - _REPEATS, 'more ')}, which the report names: {text}")

    def _tell(self, warnings: list[str], error: str | None, *names: str) -> None:
        self._said.update(warnings)
        notes = [("warning", text) for text in warnings if self._said[text] <= _REPEATS]
        for kind, text in [*notes, ("error", error)] if error else notes:
            if not self._hidden and self._bar.format_dict["elapsed"] >= _BAR_DELAY:
                self._bar.clear()
            complain(kind, ": ".join([*(name for name in names if name not in text), text]))


def summarise(
    job: Job, records: list[Record], tasks: list[Task], args: argparse.Namespace, rank: Rank
) -> None:
    """Print the last line for a job whose run gave these records, and warn of what concerns all of it."""
    done = [record for record in records if record.status == "done"]
    converted = [record for record in done + job.skipped if record.settings]  # Copies have none.
    before = sum(size_in(record.source_stamp) for record in converted)
    after = sum(record.bytes or 0 for record in converted)
    counts = sum((Counter(record.counts) for record in converted), Counter[str]())
    if done and args.command == "encode":
        if growth := growth_warning(before, after, args):
            complain("warning", growth)
        if counts["turned"]:
            complain(
                "warning",
                f"{_images(counts['turned'])} turned upright by an EXIF tag, so boxes and masks that fit the "
                "stored pixels no longer do; to keep those, add --no-rotate",
            )
        for glob in args.labels or ():
            # A rank knows the names of all the files, but only what its own shards hold.
            names = (task.source for task in tasks if task.kind is Kind.IMAGE)
            if not (counts[f"--labels {glob}"] or any(matches(name, glob) for name in names)):
                whose = " of this rank" * (rank.count > 1)
                complain("warning", f"--labels {glob} matches no image{whose}, so it kept none exactly")
    if args.quiet:
        return
    statuses = Counter(record.status for record in records)
    files = [f"{len(done):,} done", f"{len(job.skipped):,} skipped", f"{statuses['failed']:,} failed"]
    if statuses["copied"]:
        files.append(f"{statuses['copied']:,} copied")
    if job.left_out:
        files.append(f"{len(job.left_out):,} left out ({_kinds_of(job.left_out)})")
    words = {"labels": "kept exactly as labels", "turned": "turned upright", "failed": "in shards failed"}
    images = [f"{_images(counts[key])} {text}" for key, text in words.items() if counts[key]]
    if any(task.kind is Kind.SHARD for task in tasks):
        images.insert(0, f"{_images(counts['images'])} converted")
    parts = ", ".join(files), ", ".join(images), before_and_after(before, after), f"see {job.report.path}"
    say("; ".join(filter(None, parts)))


def _kinds_of(records: list[Record]) -> str:
    """The commonest extensions among some files."""
    names = (record.source.rpartition("/")[2] for record in records)
    kinds = Counter("hidden" if name.startswith(".") else suffix_in(name) or "no extension" for name in names)
    return ", ".join(
        [kind for kind, _ in kinds.most_common(_SUFFIXES_NAMED)] + ["others"] * (len(kinds) > _SUFFIXES_NAMED)
    )


def _images(count: int, adjective: str = "") -> str:
    return f"{count:,} {adjective}image{'' if count == 1 else 's'}"
