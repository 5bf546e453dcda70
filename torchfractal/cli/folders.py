"""What ``encode`` and ``decode`` do with a folder or a shard."""

import argparse
import hashlib
import json
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from torchfractal import __version__
from torchfractal._support.ranks import Rank, available_cores
from torchfractal.cli.job_messages import Progress, summarise
from torchfractal.cli.paths import check_folder, check_input, shard_output
from torchfractal.cli.streams import Input, parse_folder
from torchfractal.jobs.coders import Coder
from torchfractal.jobs.job import Job, Settings
from torchfractal.jobs.lock import locked
from torchfractal.jobs.names import Naming
from torchfractal.jobs.rendezvous import with_all_ranks
from torchfractal.jobs.report import Record, stamp
from torchfractal.jobs.tasks import Kind, Task, tasks_in

# Every other flag shapes the outputs, so changing it converts the files again.
_LIMITS = {"max_pixels", "allow_truncated"}
_NOT_SETTINGS = {"input", "output", "force", "quiet", "jobs", "device", "copy_others"}


@with_all_ranks
def convert_folder(
    args: argparse.Namespace, naming: Naming, make_coder: Callable[[str | None], Coder]
) -> int:
    """Run the job that ``args`` describe. ``make_coder`` takes the device, and may import torch."""
    rank, (folder, out, tasks) = Rank.from_environment(), _plan(args, naming)
    settings = Settings(_digest(args, _NOT_SETTINGS | _LIMITS), _digest(args, _NOT_SETTINGS))
    with locked(out, rank):
        job = Job(args.command, folder, out, tasks, settings, rank)
        if job.pending:
            if not args.input.is_dir():
                _check_replaces(job, out / tasks[0].outputs[0], args)
            device = rank.device(args.device)
            cores = args.jobs or max(1, available_cores() // rank.local_count)
            has_shard = any(task.kind is Kind.SHARD for task in job.pending)
            workers = (cores if has_shard else min(cores, len(job.pending))) if _is_cpu(device) else 1
            with _threads(cores if workers == 1 else 1):
                records = _follow(job, folder, make_coder(device), naming, workers, args, rank)
        else:  # A finished job answers without loading torch.
            records = _follow(job, folder, None, naming, 1, args, rank)
    summarise(job, records, tasks, args, rank)
    return int(any(record.error for record in records + job.skipped))


def _plan(args: argparse.Namespace, naming: Naming) -> tuple[Path, Path, list[Task]]:
    """The job's input folder, its output folder and its tasks."""
    if args.input.is_dir():
        if args.output is None:
            raise IsADirectoryError(f"{args.input} is a folder; name a folder for the outputs with -o")
        folder, out = args.input, parse_folder(args.output)
        check_folder(out)
        tasks = tasks_in(folder, out, naming, copy_others=bool(args.copy_others))
    else:
        check_input(args.input)
        target = shard_output(args.input, args.output, args.command)
        folder, out, tasks = (
            args.input.parent,
            target.parent,
            [Task(args.input.name, (target.name,), Kind.SHARD)],
        )
        check_folder(out)
    if folder.resolve() == out.resolve() and args.input.is_dir():
        # A shard cannot be converted in place, but the images beside it can.
        tasks = [task._replace(kind=Kind.LEFT_OUT) if task.kind is Kind.SHARD else task for task in tasks]
        sources = [task for task in tasks if task.kind is Kind.IMAGE]
        if not sources or any(task.outputs[0] == task.source for task in sources):
            raise FileExistsError(
                f"the outputs would replace the inputs in {out}; choose another folder with -o"
            )
    return folder, out, tasks


def _check_replaces(job: Job, target: Path, args: argparse.Namespace) -> None:
    """Refuse to replace a shard that was not made from this very source, as for any single file."""
    earlier = job.report.latest.get(args.input.name)
    is_own = earlier and (earlier.output, earlier.source_stamp) == (target.name, stamp(args.input))
    if target.exists() and not (is_own or args.force):
        raise FileExistsError(f"{target} exists; add --force to replace it, or choose another with -o")


def _follow(
    job: Job,
    folder: Path,
    coder: Coder | None,
    naming: Naming,
    workers: int,
    args: argparse.Namespace,
    rank: Rank,
) -> list[Record]:
    """Run the job under a progress bar, say what goes wrong, and return the record of each file."""
    progress = Progress(folder, len(job.pending), hidden=args.quiet or rank.local > 0)
    with (
        closing(progress),
        closing(job.run(coder, naming, workers, progress.count_image, force=args.force)) as records,
    ):
        return [progress.count(record) for record in records]


def _digest(args: argparse.Namespace, without: set[str]) -> str:
    """A digest of the version and the flags. A flag that names a file stands for the file's contents."""
    flags = {
        name: hashlib.sha256(value.read_bytes()).hexdigest() if isinstance(value, Input) else value
        for name, value in vars(args).items()
        if name not in without and value is not None
    }
    return hashlib.sha256(json.dumps([__version__, flags], sort_keys=True).encode()).hexdigest()[:16]


def _is_cpu(device: str | None) -> bool:
    """A device that is not there is one error here, instead of one for each file."""
    import torch

    from torchfractal.io.inputs import resolve_device

    return resolve_device(device, torch.device("cpu")).type == "cpu"


@contextmanager
def _threads(count: int) -> Iterator[None]:
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
