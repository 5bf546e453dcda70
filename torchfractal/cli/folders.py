"""What ``encode`` and ``decode`` do with a folder."""

import argparse
import hashlib
import json
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from tqdm import tqdm

from torchfractal import __version__
from torchfractal._support.messages import complain, explain, say
from torchfractal._support.ranks import Rank, available_cores
from torchfractal.cli.paths import check_folder
from torchfractal.cli.sizes import before_and_after, growth_warning
from torchfractal.cli.streams import Input, parse_folder
from torchfractal.jobs.coders import Coder
from torchfractal.jobs.job import Job
from torchfractal.jobs.rendezvous import with_all_ranks
from torchfractal.jobs.report import Record, size_in
from torchfractal.jobs.tasks import decoding_tasks, encoding_tasks

_TASKS = {"encode": encoding_tasks, "decode": decoding_tasks}

# Every other flag shapes the outputs, so changing it converts the files again.
_NOT_SETTINGS = {"input", "output", "force", "quiet", "jobs", "device", "max_pixels"}

# Work that ends sooner than this many seconds shows no bar.
_BAR_DELAY = 1.0


class _Bar(tqdm):  # type: ignore[type-arg]
    monitor_interval = 0  # No thread may run while workers are forked.


@with_all_ranks
def convert_folder(args: argparse.Namespace, make_coder: Callable[[str | None], Coder]) -> int:
    """Run the job that ``args`` describe. ``make_coder`` takes the device, and may import torch."""
    if args.output is None:
        raise IsADirectoryError(f"{args.input} is a folder; name a folder for the outputs with -o")
    out, rank = parse_folder(args.output), Rank.from_environment()
    check_folder(out)
    job = Job(args.command, args.input, out, _TASKS[args.command](args.input, out), _settings(args), rank)
    if job.pending:
        device = rank.device(args.device)
        cores = args.jobs or max(1, available_cores() // rank.local_count)
        workers = min(cores, len(job.pending)) if _is_cpu(device) else 1
        with _threads(cores if workers == 1 else 1):
            records = _follow(job, make_coder(device), workers, args, rank)
    else:  # A finished job answers without loading torch.
        records = _follow(job, None, 1, args, rank)
    done = [record for record in records if record.status == "done"]
    before = sum(size_in(record.source_stamp) for record in done + job.skipped)
    after = sum(record.bytes or 0 for record in done + job.skipped)
    if done and args.command == "encode" and (growth := growth_warning(before, after, args)):
        complain("warning", growth)
    if not args.quiet:
        tally = f"{len(done):,} done, {len(job.skipped):,} skipped, {len(records) - len(done):,} failed"
        say(f"{tally}; {before_and_after(before, after)}; see {job.report.path}")
    return int(len(done) < len(records))


def _follow(
    job: Job, coder: Coder | None, workers: int, args: argparse.Namespace, rank: Rank
) -> list[Record]:
    """Run the job under a progress bar, say what goes wrong, and return the record of each file."""
    ended = []
    hidden = args.quiet or rank.local > 0 or not job.pending
    bar = _Bar(total=len(job.pending), unit="file", leave=False, delay=_BAR_DELAY, miniters=1, disable=hidden)
    with bar, closing(job.run(coder, workers, explain, force=args.force)) as records:
        for record in records:
            ended.append(record)
            source = str(args.input / record.source)
            notes = [("warning", text) for text in record.warnings]
            for kind, text in [*notes, ("error", record.error)] if record.error else notes:
                if bar.n and not hidden and bar.format_dict["elapsed"] >= _BAR_DELAY:
                    bar.clear()
                complain(kind, text if source in text else f"{source}: {text}")
            bar.update()
    return ended


def _settings(args: argparse.Namespace) -> str:
    """A digest of the version and the flags. A flag that names a file stands for the file's contents."""
    flags = {
        name: hashlib.sha256(value.read_bytes()).hexdigest() if isinstance(value, Input) else value
        for name, value in vars(args).items()
        if name not in _NOT_SETTINGS and value is not None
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
