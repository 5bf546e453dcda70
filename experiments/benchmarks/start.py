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


def measure(checkout: Path, image: Path) -> dict[str, float]:
    with TemporaryDirectory() as name:
        where = checkout, image, Path(name)
        return {
            "First encoding and decoding": seconds(ENCODING, *where, "cache"),
            "First decoding alone": seconds(DECODING, *where, "another"),
            "Later processes": min(seconds(ENCODING, *where, "cache") for _ in range(3)),
        }


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--peer", type=Path, metavar="CHECKOUT", help="another torchfractal to compare with")
    args = parser.parse_args(argv)
    image = kodak_paths(args.data)[0]
    ours = measure(Path(torchfractal.__file__).parents[1], image)
    theirs = measure(args.peer, image) if args.peer else {}
    for name, time in ours.items():
        beside = f", {time / theirs[name]:.2f}× the peer's {theirs[name]:.2f} s" if theirs else ""
        print(f"{name}: {time:.2f} s{beside}")


if __name__ == "__main__":
    main()
