"""Memory against the size of a shard: ``python -m experiments.benchmarks.shards DATA``."""

import io
import os
import subprocess
import sys
import tarfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from experiments.benchmarks.kodak import data_parser, images_in

FLAGS = (
    "--tune",
    "models",
    "--short-side",
    "64",
    "--effort",
    "1",
    "--quiet",
)  # so that reading is much of the work


def files_of(paths: list[Path], count: int) -> Iterator[bytes]:
    """JPEG files that all differ, by a number after their end, since parquet would store a repeat once."""
    return (paths[number % len(paths)].read_bytes() + b"%d" % number for number in range(count))


def write_tar(shard: Path, files: Iterator[bytes]) -> None:
    with tarfile.open(shard, "w") as archive:
        for number, data in enumerate(files):
            info = tarfile.TarInfo(f"{number}.jpg")
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))


def write_parquet(shard: Path, files: Iterator[bytes]) -> None:
    """Write row groups of 100, as Hugging Face does for images."""
    pq.write_table(
        pa.table({"image": [{"bytes": data, "path": None} for data in files]}), shard, row_group_size=100
    )


def converted(shard: Path) -> tuple[int, float]:
    """The most resident bytes of the process that reads and writes the shard, and the command's seconds."""
    command = [
        sys.executable,
        "-m",
        "torchfractal",
        "encode",
        str(shard),
        "-o",
        f"{shard.parent / 'out'}{os.sep}",
    ]
    started, peak = perf_counter(), 0
    with psutil.Popen([*command, *FLAGS]) as process:
        while process.poll() is None:
            with suppress(psutil.TimeoutExpired, psutil.NoSuchProcess):
                peak = max(peak, process.memory_info().rss)
                process.wait(0.02)
    if not (shard.parent / "out" / shard.name).exists():
        raise subprocess.SubprocessError(f"{shard.name} was not converted")
    return peak, perf_counter() - started


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--images", type=int, default=300, help="in the smaller shard (default: 300)")
    args = parser.parse_args(argv)
    paths = images_in(args.data / "imagenet")
    for suffix, write in ((".tar", write_tar), (".parquet", write_parquet)):
        for count in (args.images, 10 * args.images):
            with TemporaryDirectory() as folder:
                write(shard := Path(folder, f"shard{suffix}"), files_of(paths, count))
                peak, seconds = converted(shard)
                size = shard.stat().st_size
                print(
                    f"{suffix} of {count} images, {size / 1e6:.0f} MB: "
                    f"a peak of {peak / 1e6:.0f} MB, {seconds:.0f} s",
                    flush=True,
                )


if __name__ == "__main__":
    main()
