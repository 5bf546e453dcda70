"""Decode damaged files with bounds checking on: ``python -m experiments.fuzz [--count N] [--seed N]``.

Each file's checksum is recomputed, so the damage reaches the parser. Only a ``FormatError`` or a finite
picture may come out. The run fails on anything else, and reports its slowest file and its peak memory.
"""

import argparse
import os
import random
import time
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from experiments.timing import peak_megabytes

GOLDEN = Path(__file__).parent.parent / "tests" / "golden"
MAX_PIXELS = 1 << 17  # the limit that a careful user would set


def sealed(content: bytes | bytearray) -> bytes:
    return bytes(content) + zlib.crc32(content).to_bytes(4, "little")


def mutants(data: bytes, count: int, seed: int = 0) -> Iterator[bytes]:
    """``count`` files with bytes replaced, flipped, added or dropped; half of the edits hit the header."""
    rng = random.Random(seed)
    for _ in range(count):
        content = bytearray(data[:-4])
        for _ in range(rng.choice([1, 1, 2, 4])):
            at = rng.randrange(5, rng.choice([min(40, len(content)), len(content)]))
            edits = [
                bytes([rng.randrange(256)]),
                bytes([rng.choice([0, 1, 0x7F, 0x80, 0xFF])]),
                bytes([content[at] ^ 1 << rng.randrange(8)]),
                rng.randbytes(rng.randrange(5)),
            ]
            content[at : at + 1] = rng.choice(edits)
        yield sealed(content)


def samples() -> dict[str, bytes]:
    """The golden files that the compiled parsers read, but for one that is above ``MAX_PIXELS``."""
    paths = [*GOLDEN.glob("v1/adaptive*.frac"), *GOLDEN.glob("v2/*.frac")]
    return {f"{p.parent.name}/{p.stem}": p.read_bytes() for p in sorted(paths) if "poster" not in p.stem}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1_000_000, help="files in all (default: a million)")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    os.environ["NUMBA_BOUNDSCHECK"] = "1"  # read when Numba is imported, which is next

    import numba
    import torch

    from torchfractal import FormatError, FractalCode, decode

    assert numba.config.BOUNDSCHECK, "Numba was imported before bounds checking could be switched on"
    files, outcomes, slowest = samples(), Counter[str](), 0.0
    for name, sound in files.items():
        decode(sound, dtype=torch.float32)  # compiles, which should not count as a slow file
        for data in mutants(sound, -(-args.count // len(files)), args.seed):
            start = time.process_time()
            try:
                code = FractalCode.from_bytes(data, max_pixels=MAX_PIXELS)
                picture = decode(code, dtype=torch.float32)
                assert picture.shape == code.shape and picture.isfinite().all()
                outcomes["pictures"] += 1
            except FormatError:
                outcomes["refused"] += 1
            except Exception as error:
                raise RuntimeError(f"this mutant of {name!r} failed: {data.hex()}") from error
            slowest = max(slowest, time.process_time() - start)
    print(f"{outcomes['refused']} refused, {outcomes['pictures']} pictures")
    print(f"The slowest took {slowest:.2f} s of processor time; peak memory was {peak_megabytes():.0f} MB")


if __name__ == "__main__":
    main()
