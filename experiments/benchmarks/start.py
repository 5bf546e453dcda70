"""The wait in a new install, and in each later process: ``python -m experiments.benchmarks.start DATA``."""

import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import torchfractal
from experiments.benchmarks.kodak import data_parser, kodak_paths

TIMED = "import sys, time, torch\nstart = time.perf_counter()\n{}\nprint(time.perf_counter() - start)"
ENCODING = (
    "from torchfractal import decode, encode; encode(sys.argv[1]).save(sys.argv[2]); decode(sys.argv[2])"
)
DECODING = "from torchfractal import decode; decode(sys.argv[2])"


def seconds(program: str, checkout: Path, image: Path, folder: Path, cache: str) -> float:
    """To import the package and run ``program``, in a process that has just imported torch."""
    command = [sys.executable, "-c", TIMED.format(program), str(image.resolve()), "image.frac"]
    variables = os.environ | {
        "TORCHFRACTAL_CACHE": str(folder / cache),
        "PYTHONPATH": str(checkout.resolve()),
    }
    return float(subprocess.run(command, cwd=folder, env=variables, capture_output=True, check=True).stdout)


def measure(checkouts: Sequence[Path], image: Path) -> dict[str, list[float]]:
    """The checkouts take turns, so that a slow spell affects them alike."""
    with TemporaryDirectory() as folder:

        def each(program: str, cache: str) -> list[float]:
            return [
                seconds(program, path, image, Path(folder), f"{cache}{n}") for n, path in enumerate(checkouts)
            ]

        return {
            "First encoding and decoding": each(ENCODING, "both"),
            "First decoding alone": each(DECODING, "alone"),
            "Later processes": list(map(min, zip(*(each(ENCODING, "both") for _ in range(5)), strict=True))),
        }


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--peer", type=Path, metavar="CHECKOUT", help="another torchfractal to compare with")
    args = parser.parse_args(argv)
    checkouts = [Path(torchfractal.__file__).parents[1], *([args.peer] if args.peer else [])]
    for name, (ours, *theirs) in measure(checkouts, kodak_paths(args.data)[0]).items():
        print(
            f"{name}: {ours:.2f} s",
            *(f"{ours / time:.2f}× the peer's {time:.2f} s" for time in theirs),
            sep=", ",
        )


if __name__ == "__main__":
    main()
