"""``max_error`` beside LERC, ZFP, SZ3 and zstd: ``python -m experiments.benchmarks.measurements DATA``.

SZ3 and ZFP take no 16-bit integers, so every codec gets each raster as float32.
"""

from collections.abc import Callable, Sequence
from statistics import fmean
from typing import NamedTuple

import imagecodecs
import numpy as np
import torch

from experiments.benchmarks.kodak import data_parser
from experiments.benchmarks.speed import one_thread
from experiments.timing import best_times
from torchfractal import decode, encode, read_image
from torchfractal.io.folders import list_images
from torchfractal.kernels.jit import Array

SHARES = 0.01, 0.001  # of a raster's range, as errors
ZSTD_LEVEL = 19


class Codec(NamedTuple):
    encode: Callable[[Array, float], bytes | bytearray]
    decode: Callable[[bytes, Array], Array]  # also given the original, for its shape


class Result(NamedTuple):
    size: int
    encoding: float  # seconds
    decoding: float


def _shuffled(samples: Array) -> bytes:
    return samples.reshape(-1, 1).view(np.uint8).T.tobytes()


def _unshuffled(data: bytes | bytearray) -> Array:
    return np.frombuffer(data, np.uint8).reshape(4, -1).T.copy().view(np.float32)


OURS = Codec(
    lambda samples, error: encode(torch.from_numpy(samples), max_error=error).to_bytes(),
    lambda data, _: decode(data).numpy(),
)
BOUNDED = {
    "LERC": Codec(
        lambda samples, error: imagecodecs.zstd_encode(
            imagecodecs.lerc_encode(samples, error, planar=True), ZSTD_LEVEL
        ),
        lambda data, _: np.asarray(imagecodecs.lerc_decode(imagecodecs.zstd_decode(data))),
    ),
    "ZFP": Codec(
        lambda samples, error: imagecodecs.zfp_encode(samples, error, mode="a"),  # type: ignore[arg-type]
        lambda data, _: imagecodecs.zfp_decode(data),
    ),
    "SZ3": Codec(
        lambda samples, error: imagecodecs.sz3_encode(samples, mode="abs", abs=error),
        lambda data, like: imagecodecs.sz3_decode(data, like.shape, like.dtype),
    ),
}
EXACT = {
    "shuffled zstd": Codec(
        lambda samples, _: imagecodecs.zstd_encode(_shuffled(samples), ZSTD_LEVEL),
        lambda data, _: _unshuffled(imagecodecs.zstd_decode(data)),
    )
}


def measure(codec: Codec, samples: Array, error: float, repeats: int) -> Result:
    data = bytes(codec.encode(samples, error))
    worst = np.abs(codec.decode(data, samples).reshape(samples.shape) - samples.astype(np.float64)).max()
    assert worst <= error * (1 if codec is OURS else 1.001), f"an error of {worst}, where {error} is allowed"
    jobs = {"encode": lambda: codec.encode(samples, error), "decode": lambda: codec.decode(data, samples)}
    return Result(len(data), *best_times(jobs, repeats).values())


def report(rasters: dict[str, Array], share: float, peers: dict[str, Codec], repeats: int) -> None:
    print(f"An error of {share:.1%} of the range: our size as a share of each peer's")
    rows = []
    for name, samples in rasters.items():
        error, floats = share * (float(samples.max()) - float(samples.min())), samples.astype(np.float32)
        ours, *theirs = row = [measure(codec, floats, error, repeats) for codec in (OURS, *peers.values())]
        rows.append(row)
        shares = (f"{peer} {ours.size / found.size:.3f}" for peer, found in zip(peers, theirs, strict=True))
        native = f"; as {samples.dtype}, {len(OURS.encode(samples, error)):,} bytes"
        print(f"  {name:10} {ours.size:9,} bytes  {'  '.join(shares)}{native * (samples.dtype.kind != 'f')}")
    for column, name in enumerate(["torchfractal", *peers]):
        ratio = fmean(row[0].size / row[column].size for row in rows)
        _, encoding, decoding = np.sum([row[column] for row in rows], 0) * 1000
        print(
            f"  {name:13} mean share {ratio:.2f}; {encoding:.0f} ms to encode all, {decoding:.0f} to decode"
        )


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="the best of this many runs counts")
    args = parser.parse_args(argv)
    paths = list_images(args.data / "measurements")
    rasters = {path.stem: read_image(path).squeeze(0).numpy() for path in paths}
    with one_thread():
        for share in SHARES:
            report(rasters, share, BOUNDED, args.repeats)
        report(rasters, 0, EXACT, args.repeats)


if __name__ == "__main__":
    main()
