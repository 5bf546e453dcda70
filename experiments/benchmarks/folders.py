"""Whole commands on a folder, and beside a busy process: ``python -m experiments.benchmarks.folders DATA``.

Run it on a quiet machine with two cores.
"""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

from experiments.benchmarks.kodak import data_parser, kodak_paths

LEAST_SPEED_UP, MOST_SLOWDOWN = 1.7, 2.5


def seconds(source: Path, *flags: str, single_threaded: bool = False) -> float:
    """The wall-clock time of one ``torchfractal encode``, start-up included."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("OMP_")}
    if single_threaded:
        environment["OMP_NUM_THREADS"] = "1"
    with TemporaryDirectory() as out:
        command = [sys.executable, "-m", "torchfractal", "encode", str(source), "-o", out, "-q", *flags]
        started = perf_counter()
        subprocess.run(command, env=environment, check=True)
        return perf_counter() - started


@contextmanager
def busy_process() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--images", type=int, default=24, help="the folder's size (default: 24)")
    args = parser.parse_args(argv)
    paths = kodak_paths(args.data)
    with TemporaryDirectory() as name:
        folder = Path(name)
        for index in range(args.images):
            path = paths[index % len(paths)]
            shutil.copy(path, folder / f"{index}{path.suffix}")

        def both() -> dict[str, float]:
            return {"One file": seconds(paths[0]), "The folder": seconds(folder, "--jobs", "2")}

        alone = seconds(folder, "--jobs", "1", single_threaded=True)
        quiet = both()
        print(
            f"{args.images} images: {alone:.1f} s on one thread, {quiet['The folder']:.1f} s with two jobs: "
            f"{alone / quiet['The folder']:.2f}× the speed (target: at least {LEAST_SPEED_UP})"
        )
        with busy_process():
            for command, busy in both().items():
                print(
                    f"{command}: {quiet[command]:.1f} s quiet, {busy:.1f} s beside a busy process: "
                    f"{busy / quiet[command]:.2f}× the time (target: at most {MOST_SLOWDOWN})"
                )


if __name__ == "__main__":
    main()
