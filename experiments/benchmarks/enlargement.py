"""``scale=2`` beside interpolation: ``python -m experiments.benchmarks.enlargement DATA``."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL.Image import Resampling

from experiments.benchmarks.kodak import data_parser, kodak_paths
from experiments.timing import best_times
from torchfractal import decode, encode, psnr, read_image
from torchfractal.images.pillow import to_pil

REDUCTIONS = Resampling.BOX, Resampling.BICUBIC, Resampling.LANCZOS


def measure(path: Path, reduction: Resampling, quality: int) -> tuple[float, ...]:
    """The dB over bicubic enlargement of ``scale=2`` and of Lanczos, and the seconds at scales 2 and 1."""
    image = read_image(path)
    truth = to_pil(image[:, : image.shape[1] // 2 * 2, : image.shape[2] // 2 * 2])
    data = encode(truth.resize((truth.width // 2, truth.height // 2), reduction), quality=quality).to_bytes()
    small = to_pil(decode(data))
    bicubic, lanczos = (psnr(truth, small.resize(truth.size, kind)) for kind in REDUCTIONS[1:])
    times = best_times({"2": lambda: decode(data, 2), "1": lambda: decode(data)}, 2)
    return psnr(truth, decode(data, 2)) - bicubic, lanczos - bicubic, *times.values()


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--quality", type=int, default=75, help="(default: 75)")
    args = parser.parse_args(argv)
    print("Halved, coded and enlarged again: mean dB over bicubic enlargement, against the originals")
    for reduction in REDUCTIONS:
        rows = np.array([measure(path, reduction, args.quality) for path in kodak_paths(args.data)])
        ours, lanczos, enlarging, decoding = rows.mean(0)
        print(
            f"halved by {reduction.name.lower():8} scale=2 {ours:+.2f}, Lanczos {lanczos:+.2f}; "
            f"ahead of Lanczos on {(rows[:, 0] > rows[:, 1]).sum()} of {len(rows)}; "
            f"{enlarging / decoding:.1f}× the time of scale=1",
            flush=True,
        )


if __name__ == "__main__":
    main()
