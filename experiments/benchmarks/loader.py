"""DataLoader speed beside JPEG and WebP: ``python -m experiments.benchmarks.loader DATA``."""

from bisect import bisect_left
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from torchvision.datasets import ImageFolder
from torchvision.transforms import v2

from experiments.benchmarks.batches import crops
from experiments.benchmarks.kodak import data_parser, kodak_paths
from experiments.timing import best_times
from torchfractal import decode, encode, psnr, read_image
from torchfractal.comparison.peers import JPEG, WEBP, Peer
from torchfractal.datasets import FractalFolder
from torchfractal.images.pillow import to_pil
from torchfractal.transforms import FractalCompression

BATCH_SIZE = 8
PASSES = 3  # over the files in one epoch, so that its start and end count for little


def peer_files(peer: Peer, images: Tensor, floor: float) -> tuple[list[bytes], float]:
    """The files at the lowest quality whose PSNR over all images reaches ``floor``, and that PSNR."""
    pictures = [to_pil(image) for image in images]

    def attempt(quality: int) -> tuple[list[bytes], float]:
        files = [peer.encode(picture, quality) for picture in pictures]
        return files, psnr(images, [peer.decode(file, "RGB") for file in files])

    return attempt(bisect_left(range(100), floor, key=lambda quality: attempt(quality)[1]))


def store(files: list[bytes], root: Path, suffix: str) -> Path:
    (root / "class").mkdir(parents=True)
    for number, file in enumerate(files * PASSES):
        (root / "class" / f"{number}.{suffix}").write_bytes(file)
    return root


def loading_rate(dataset: Dataset[Any], workers: int, repeats: int) -> float:
    loader = DataLoader(dataset, BATCH_SIZE, num_workers=workers, persistent_workers=workers > 0)
    count = sum(len(labels) for _, labels in loader)  # also starts the workers
    return count / best_times({"epoch": lambda: list(loader)}, repeats)["epoch"]


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--count", type=int, default=32, help="different images (default: 32)")
    parser.add_argument("--side", type=int, default=256, help="their height and width (default: 256)")
    parser.add_argument("--workers", type=int, nargs="+", default=[0, 2], help="(default: 0 2)")
    parser.add_argument("--repeats", type=int, default=2, help="the best of this many runs counts")
    args = parser.parse_args(argv)
    images = crops([read_image(path) for path in kodak_paths(args.data)], args.count, args.side)
    print(f"{args.side}×{args.side} RGB; torch has {torch.get_num_threads()} thread(s), and one in a worker")

    def report(name: str, dataset: Dataset[Any], note: str = "") -> None:
        rates = [f"{loading_rate(dataset, n, args.repeats):6.0f} with {n} workers" for n in args.workers]
        print(f"{name:16} images/s: {', '.join(rates)}{note}", flush=True)

    def describe(files: list[bytes], decibels: float) -> str:
        return f"; {8 * sum(map(len, files)) / images[:, 0].numel():.2f} bpp, {decibels:.2f} dB"

    files = [code.to_bytes() for code in encode(list(images))]
    ours = psnr(images, decode(files))
    with TemporaryDirectory() as scratch:
        root = store(files, Path(scratch, "frac"), "frac")
        report(".frac", FractalFolder(root), describe(files, ours))
        report(".frac, scale=0.5", FractalFolder(root, scale=0.5))
        for peer in (JPEG, WEBP):
            files, theirs = peer_files(peer, images, ours)
            root = store(files, Path(scratch, peer.name), peer.name.lower())
            report(peer.name, ImageFolder(root, v2.PILToTensor()), describe(files, theirs))

    fractal, jpeg = FractalCompression(50), v2.JPEG(50)
    jobs = {
        "FractalCompression": lambda: [fractal(image) for image in images],
        "v2.JPEG": lambda: [jpeg(image) for image in images],
    }
    for name, seconds in best_times(jobs, args.repeats).items():
        print(f"{name} at quality 50, one image a call: {len(images) / seconds:.0f} images/s")


if __name__ == "__main__":
    main()
