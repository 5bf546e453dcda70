"""The wait in a new install, and in each later process: ``python -m experiments.benchmarks.start DATA``."""

import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from experiments.benchmarks.kodak import data_parser, kodak_paths

PROGRAM = """
import sys, time, torch
start = time.perf_counter()
import torchfractal
image = torchfractal.read_image(sys.argv[1])[:, :256, :256]
torchfractal.decode(torchfractal.encode(image).to_bytes())
print(time.perf_counter() - start)
"""


def seconds(image: Path, cache: str) -> float:
    """To import the package, then encode and decode, in a process that has just imported torch."""
    command = [sys.executable, "-c", PROGRAM, str(image)]
    environment = {**os.environ, "TORCHFRACTAL_CACHE": cache}
    return float(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)


def main(argv: Sequence[str] | None = None) -> None:
    image = kodak_paths(data_parser(__doc__).parse_args(argv).data)[0]
    with TemporaryDirectory() as cache:
        print(f"With an empty cache: {seconds(image, cache):.1f} s", flush=True)
        print(f"Later processes: {min(seconds(image, cache) for _ in range(3)):.2f} s")


if __name__ == "__main__":
    main()
