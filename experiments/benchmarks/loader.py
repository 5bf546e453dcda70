"""Random crops beside JPEG, WebP and AVIF: ``python -m experiments.benchmarks.loader DATA``."""

import io
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from torchvision.datasets import ImageFolder
from torchvision.transforms import v2

from experiments.benchmarks.batches import crops
from experiments.benchmarks.kodak import data_parser, kodak_paths
from experiments.benchmarks.speed import Jobs, one_thread, saved
from experiments.timing import best_times
from torchfractal import encode, read_image
from torchfractal.datasets import FractalFolder
from torchfractal.transforms import FractalCompression, RandomResizedDecode

SIDES = 500, 333  # the usual size in ImageNet
PEER_QUALITY = 90
SHARE_OF_JPEG = 0.55  # of its bytes, which gives at least its features
BATCH_SIZE = 16

_OURS = ".frac"
_DECODE, _CROP = RandomResizedDecode(224), v2.Compose([v2.RandomResizedCrop(224), v2.PILToTensor()])


def files_of(paths: list[Path]) -> dict[str, list[bytes]]:
    pictures = [Image.open(path).convert("RGB") for path in paths]
    pictures = [
        picture.resize(SIDES if picture.width > picture.height else SIDES[::-1], Image.Resampling.LANCZOS)
        for picture in pictures
    ]
    files = {
        name: [saved(picture, name, quality=PEER_QUALITY) for picture in pictures]
        for name in ("JPEG", "WEBP")
    }
    files["AVIF"] = [saved(picture, "AVIF") for picture in pictures]
    files[_OURS] = [
        encode(picture, tune="models", bpp=SHARE_OF_JPEG * 8 * len(jpeg) / (SIDES[0] * SIDES[1])).to_bytes()
        for picture, jpeg in zip(pictures, files["JPEG"], strict=True)
    ]
    return files


def through_pillow(data: bytes) -> Tensor:
    return _CROP(Image.open(io.BytesIO(data)).convert("RGB"))


def crop_all(load: Callable[[bytes], Tensor], files: list[bytes]) -> None:
    torch.manual_seed(0)  # so that every codec gets the same rectangles
    for data in files:
        load(data)


def loader_of(name: str, files: list[bytes], root: Path, workers: int) -> DataLoader[Any]:
    (root / "class").mkdir(parents=True, exist_ok=True)
    for number, data in enumerate(files):
        (root / "class" / f"{number}.{name.strip('.').lower()}").write_bytes(data)
    dataset: Dataset[Any] = (
        FractalFolder(root, decoder=_DECODE)
        if name == _OURS
        else ImageFolder(root, _CROP, is_valid_file=bool)
    )
    return DataLoader(dataset, BATCH_SIZE, num_workers=workers, persistent_workers=workers > 0)


def report(title: str, seconds: dict[str, float], count: int) -> None:
    print(title)
    for name, taken in seconds.items():
        ratios = ", ".join(f"{taken / seconds[peer]:.2f}× {peer}" for peer in ("WEBP", "JPEG"))
        print(
            f"  {name:6} {1000 * taken / count:5.2f} ms, {count / taken:4.0f} images/s; {ratios}", flush=True
        )


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--crops", type=int, default=16, help="of each image in one run (default: 16)")
    parser.add_argument("--workers", type=int, default=2, help="of the DataLoader (default: 2)")
    parser.add_argument("--repeats", type=int, default=7, help="the best of this many runs counts")
    args = parser.parse_args(argv)
    paths = kodak_paths(args.data)[::3]
    files = {name: each * args.crops for name, each in files_of(paths).items()}
    count = len(files[_OURS])
    print(", ".join(f"{name} {sum(map(len, each)) / count / 1000:.1f} kB" for name, each in files.items()))
    with one_thread(), TemporaryDirectory() as scratch:
        jobs = {
            name: partial(crop_all, _DECODE if name == _OURS else through_pillow, files[name])
            for name in files
        }
        report("From bytes to a 224×224 tensor, on one thread", best_times(jobs, args.repeats), count)
        loaders = {
            name: loader_of(name, files[name], Path(scratch, name.strip(".")), args.workers) for name in files
        }
        epochs: Jobs = {name: partial(list, loader) for name, loader in loaders.items()}
        report(f"Through a DataLoader with {args.workers} workers", best_times(epochs, args.repeats), count)

    images = crops([read_image(path) for path in paths], len(paths), 256)
    augmentations = {"FractalCompression": FractalCompression(50), "v2.JPEG": v2.JPEG(50)}
    calls = {
        name: lambda augment=augment: list(map(augment, images)) for name, augment in augmentations.items()
    }
    for name, seconds in best_times(calls, args.repeats).items():
        print(f"{name} at quality 50, one image of 256×256 a call: {len(images) / seconds:.0f} images/s")


if __name__ == "__main__":
    main()
