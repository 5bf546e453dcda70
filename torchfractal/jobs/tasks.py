"""Deciding what a job does with everything in its folder. Nothing here imports torch."""

from contextlib import suppress
from enum import Enum, auto
from functools import partial
from pathlib import Path
from typing import NamedTuple

from torchfractal._support.files import read_file
from torchfractal.io import signatures
from torchfractal.io.folders import listing_of
from torchfractal.jobs.names import Naming
from torchfractal.jobs.report import is_report
from torchfractal.shards import check_not_compressed, is_shard


class Kind(Enum):
    """What is done with a source."""

    IMAGE = auto()  # It is converted.
    SHARD = auto()  # It is copied, with the images in it converted.
    COPY = auto()
    FOLDER = auto()  # It is made even if it stays empty, since class numbers count folders.
    LEFT_OUT = auto()  # It is only reported.


class Task(NamedTuple):
    """One source. Paths are relative to the job's two folders, with forward slashes."""

    source: str
    outputs: tuple[str, ...]  # one name for each format that the result may need, the preferred first
    kind: Kind = Kind.IMAGE


def tasks_in(folder: Path, out: Path, naming: Naming, *, copy_others: bool = False) -> list[Task]:
    """List a task for everything in a folder, but for an output folder inside it and the files of jobs."""
    listing = listing_of(folder, without=out)
    files = [name for name in listing.files if not is_report(name)]
    images = [name for name in files if naming.takes_file(name, partial(_start_of, folder / name))]
    if not (images or any(map(is_shard, files))):
        for name in files:
            check_not_compressed(folder / name)
        raise FileNotFoundError(f"there are no {naming.sources} in {folder}, and no .tar or .parquet files")
    outputs = naming.for_dataset(images).outputs(images)
    taken = {name.lower() for names in outputs.values() for name in names}
    copies = copy_others and folder.resolve() != out.resolve()

    def task_of(name: str) -> Task:
        if name in outputs:
            return Task(name, outputs[name])
        if is_shard(name):
            return Task(name, (name,), Kind.SHARD)
        return Task(name, (name,), Kind.COPY if copies and name.lower() not in taken else Kind.LEFT_OUT)

    return [
        *map(task_of, files),
        *(Task(name, (name,), Kind.FOLDER) for name in listing.folders),
        *(Task(name, (), Kind.LEFT_OUT) for name in listing.passed_over if not is_report(name)),
    ]


def _start_of(path: Path) -> bytes:
    with suppress(OSError):
        if path.is_file():  # Reading a pipe would wait for ever.
            return read_file(path, signatures.LENGTH)
    return b""
