"""Decode damaged files with bounds checking on: ``python -m experiments.fuzz [--count N] [--trees N]``.

Each file's checksums are recomputed, so the damage reaches the parser. Only a ``FormatError`` or a picture
may come out, within a cap on memory. Few damaged trees get as far as being drawn, so sound files of random
trees follow. The run fails on anything else, and reports its slowest file.
"""

import argparse
import os
import random
import sys
import time
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from experiments.timing import peak_megabytes

if TYPE_CHECKING:
    from torch import Tensor

    from torchfractal import FractalCode

GOLDEN = Path(__file__).parent.parent / "tests" / "golden"
MAX_PIXELS = 1 << 17  # the limit that a careful user would set
MAX_BYTES = 1 << 28  # that damaged files may take beyond what the sound ones did
WARMING_TREES = 20


def sealed(content: bytes | bytearray) -> bytes:
    return bytes(content) + zlib.crc32(content).to_bytes(4, "little")


def damaged(data: bytes, rng: random.Random, first: int = 0) -> bytes:
    """With bytes replaced, flipped, added or dropped, from ``first`` on; half of the edits hit the start."""
    content = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 4])):
        if len(content) > first:
            at = rng.randrange(first, rng.choice([min(40, len(content)), len(content)]))
            edits = [
                bytes([rng.randrange(256)]),
                bytes([rng.choice([0, 1, 0x7F, 0x80, 0xFF])]),
                bytes([content[at] ^ 1 << rng.randrange(8)]),
                rng.randbytes(rng.randrange(5)),
            ]
            content[at : at + 1] = rng.choice(edits)
    return bytes(content)


def mutants(data: bytes, count: int, seed: int = 0) -> Iterator[bytes]:
    """``count`` damaged copies of a file, with the checksums that fit them."""
    from torchfractal.bitstream.container import has_tiles

    rng = random.Random(seed)
    for _ in range(count):
        damage = rng.choice([_with_damaged_head, _with_damaged_tile]) if has_tiles(data) else None
        yield damage(data, rng) if damage else sealed(damaged(data[:-4], rng, 5))


def _with_damaged_head(data: bytes, rng: random.Random) -> bytes:
    """The head holds the records and the index. Its length is in bytes 7 to 10."""
    end = 11 + int.from_bytes(data[7:11], "little")
    head = damaged(data[:7] + data[11:end], rng, 5)
    return sealed(sealed(head[:7] + len(head[7:]).to_bytes(4, "little") + head[7:]) + data[end + 4 : -4])


def _with_damaged_tile(data: bytes, rng: random.Random) -> bytes:
    from torchfractal.bitstream import container

    header, settings = container.unpack(data)
    index = header.tiles
    assert index is not None
    tiles = [index.tile_in(data, number) for number in index.tiling.numbers]
    number = rng.randrange(len(tiles))
    tiles[number] = damaged(tiles[number], rng)
    header = header._replace(tiles=index.of(index.tiling, tiles, index.lossless))
    return container.pack(header, settings.rest(), tiles)


def samples() -> dict[str, bytes]:
    """The golden files that the compiled parsers read, but for those above ``MAX_PIXELS``."""
    paths = [*GOLDEN.glob("v1/adaptive*.frac"), *GOLDEN.glob("v[234]/*.frac")]
    large = "lossless-poster", "runs-many"
    return {f"{p.parent.name}/{p.stem}": p.read_bytes() for p in sorted(paths) if p.stem not in large}


def random_files(count: int, seed: int = 0) -> Iterator[bytes]:
    """Sound files in the static layout, of any shape. Every other one has huge numbers."""
    import numpy as np

    from experiments.random_trees import file_of_tree, random_shape, random_tree

    rng = np.random.default_rng(seed)
    for number in range(count):
        shape = random_shape(rng)
        yield file_of_tree(random_tree(shape, rng, wild=number % 2 == 1), shape)


def random_view(height: int, width: int, rng: random.Random) -> dict[str, Any]:
    """Arguments of ``decode``: mostly a crop, which may skip bands, and often a size, a scale or passes."""
    top, left = rng.randrange(height), rng.randrange(width)
    crop = top, left, rng.randint(1, height - top), rng.randint(1, width - left)
    size, scale = (rng.randint(1, 50), rng.randint(1, 50)), rng.choice([0.125, 0.3, 0.5, 1.5, 2])
    resizings: list[dict[str, Any]] = [
        {},
        {},
        {"size": size},
        {"scale": scale},
        {"passes": rng.randint(1, 8)},
    ]
    return {"crop": rng.choice([crop, crop, crop, None]), **rng.choice(resizings)}


def gives_picture(data: bytes, rng: random.Random) -> bool:
    """Whether a file decodes or is refused. Either way, a random view of it is decoded too."""
    import torch

    from torchfractal import FormatError, FractalCode, decode
    from torchfractal.codec.code import file_of
    from torchfractal.ops.dispatch import without_kernels

    try:
        # Only ``from_bytes`` parses the payload at once. Otherwise a view reads just the bands that it needs.
        code = (
            FractalCode(data) if rng.random() < 0.8 else FractalCode.from_bytes(data, max_pixels=MAX_PIXELS)
        )
        file_of(code).check_size(MAX_PIXELS)
    except FormatError:
        return False
    is_sound, view = False, random_view(*code.shape[1:], rng)
    dtype = None if code.labels else torch.float32  # which rightly refuses labels that it would round
    for arguments, path in (({}, nullcontext), (view, rng.choice([nullcontext] * 7 + [without_kernels]))):
        try:
            with path():
                picture = decode(code, dtype=dtype, **arguments)
                assert picture.shape == decode(code, **arguments).shape
        except FormatError:
            assert not is_sound, f"only the view {view} was refused"
        else:
            assert arguments or picture.shape == code.shape
            assert has_only_finite_data(picture, code)
            is_sound |= not arguments
    return is_sound


def has_only_finite_data(picture: "Tensor", code: "FractalCode") -> bool:
    """Whether all samples but those of the no-data value are finite. Measurements may hold any number."""
    from torchfractal.codec.code import file_of

    if file_of(code).header.records.grid or not picture.is_floating_point():
        return True
    odd = picture[~picture.isfinite()]
    # In the picture's dtype, a marker beyond its range is infinite.
    return odd.allclose(odd.new_tensor(code.nodata or 0), equal_nan=True)


def cap_memory() -> None:
    """Make an allocation fail once the process has grown by ``MAX_BYTES``. Only Linux enforces it."""
    if sys.platform == "linux":
        import resource

        import psutil

        cap = psutil.Process().memory_info().data + MAX_BYTES
        resource.setrlimit(resource.RLIMIT_DATA, (cap, resource.getrlimit(resource.RLIMIT_DATA)[1]))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1_000_000, help="damaged files (default: a million)")
    parser.add_argument("--trees", type=int, help="random trees (default: one for every 100 damaged files)")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    os.environ["NUMBA_BOUNDSCHECK"] = "1"  # read when Numba is imported, which is next

    import numba
    import torch

    assert numba.config.BOUNDSCHECK, "Numba was imported before bounds checking could be switched on"
    # oneDNN would keep half a megabyte for each shape that the tensor code filters, which is no file's fault.
    torch.backends.mkldnn.enabled = False  # type: ignore[assignment]
    files, outcomes, slowest, rng = samples(), Counter[bool](), 0.0, random.Random(args.seed)
    # These compile, which should count neither as a slow file nor against the cap.
    for sound in (*files.values(), *random_files(WARMING_TREES)):
        assert gives_picture(sound, rng)
    cap_memory()
    each, trees = -(-args.count // len(files)), args.count // 100 if args.trees is None else args.trees
    sources = {f"mutant of {name!r}": mutants(sound, each, args.seed) for name, sound in files.items()}
    for name, source in {**sources, "random tree": random_files(trees, args.seed + 1)}.items():
        for data in source:
            start = time.process_time()
            try:
                outcomes[outcome := gives_picture(data, rng)] += 1
                assert outcome or name in sources, "a sound file was refused"
            except Exception as error:
                raise RuntimeError(f"this {name} failed: {data.hex()}") from error
            slowest = max(slowest, time.process_time() - start)
    print(f"{outcomes[False]} refused, {outcomes[True]} pictures")
    print(f"The slowest took {slowest:.2f} s of processor time; peak memory was {peak_megabytes():.0f} MB")


if __name__ == "__main__":
    main()
