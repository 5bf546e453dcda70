"""Loading training crops beside JPEG, WebP and AVIF: ``python -m experiments.benchmarks.loader DATA``."""

import io
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from torchvision.datasets import ImageFolder
from torchvision.io import ImageReadMode, decode_jpeg, read_file
from torchvision.transforms import v2

from experiments.benchmarks.kodak import data_parser, reduced_photographs
from experiments.benchmarks.speed import Jobs, one_thread, saved
from experiments.timing import best_times
from torchfractal import FractalCode, decode, encode
from torchfractal.datasets import FractalFolder
from torchfractal.methods import Adaptive
from torchfractal.transforms import CenterDecode, RandomResizedDecode

PEER_QUALITY = 90
BATCH_SIZE = 16
# The side and the share of the area of DINO's two large and eight small crops (Caron et al. 2021).
DINO_CROPS = [(224, (0.4, 1.0))] * 2 + [(96, (0.05, 0.4))] * 8

Files = dict[str, list[bytes]]
Route = tuple[str, Callable[[bytes], object]]  # the kind of file, and what loads one

DECODE, CROP = RandomResizedDecode(224), v2.RandomResizedCrop(224)
_BICUBIC_DECODE = RandomResizedDecode(224, interpolation="bicubic", mode="RGB")
_BICUBIC_CROP = v2.RandomResizedCrop(224, interpolation=v2.InterpolationMode.BICUBIC)
_NEAREST_DECODE = RandomResizedDecode(224, interpolation="nearest", mode="RGB")
_NEAREST_CROP = v2.RandomResizedCrop(224, interpolation=v2.InterpolationMode.NEAREST)
_CENTRE_DECODE = CenterDecode(224, resize=256, mode="RGB")
_CENTRE_CROP = v2.Compose([v2.Resize(256), v2.CenterCrop(224)])
_DINO_DECODES = [RandomResizedDecode(side, scale) for side, scale in DINO_CROPS]
_DINO_CROPS = [v2.RandomResizedCrop(side, scale) for side, scale in DINO_CROPS]


def files_of(pictures: list[Image.Image]) -> Files:
    """The pictures in each format, at its usual quality."""
    methods = {"frac": Adaptive(tune="models"), "slower frac": Adaptive(tune="models", fast_decode=False)}
    return {
        "JPEG": [saved(picture, "JPEG", quality=PEER_QUALITY) for picture in pictures],
        "WebP": [saved(picture, "WEBP", quality=PEER_QUALITY) for picture in pictures],
        "AVIF": [saved(picture, "AVIF") for picture in pictures],
        **{name: [code.to_bytes() for code in encode(pictures, method)] for name, method in methods.items()},
    }


def as_tensor(data: bytes) -> Tensor:
    """A file's bytes as ``read_file`` gives them."""
    return torch.frombuffer(bytearray(data), dtype=torch.uint8)


def through_torchvision(data: bytes) -> Tensor:
    return decode_jpeg(as_tensor(data), ImageReadMode.RGB)


def crop_routes(crop: Callable[[Tensor], Tensor], decoder: Callable[[Tensor], Tensor]) -> dict[str, Route]:
    """A transform after ``decode_jpeg``, and the decoder in its place, both from a tensor of bytes."""
    return {
        "decode_jpeg and torchvision's crop": ("JPEG", lambda data: crop(through_torchvision(data))),
        type(decoder).__name__: ("frac", lambda data: decoder(as_tensor(data))),
    }


def crop_through_pillow(data: bytes) -> Image.Image:
    return CROP(Image.open(io.BytesIO(data)).convert("RGB"))


def crops_of_one_image(load: Callable[[bytes], Tensor], data: bytes) -> list[Tensor]:
    image = load(data)
    return [crop(image) for crop in _DINO_CROPS]


def crops_of_one_code(data: bytes) -> list[Tensor]:
    code = FractalCode.from_bytes(data)
    return [decoder(code) for decoder in _DINO_DECODES]


def central_block(data: bytes) -> Tensor:
    code = FractalCode(data)
    return decode(code, crop=(code.shape[1] // 2, code.shape[2] // 2, 8, 8))


# Each work has its peer first.
WORKS: dict[str, dict[str, Route]] = {
    "A random crop of 224×224": {
        "decode_jpeg and RandomResizedCrop": ("JPEG", lambda data: CROP(through_torchvision(data))),
        "RandomResizedDecode": ("frac", DECODE),
        "the same with fast_decode=False": ("slower frac", DECODE),
    },
    "The same in RGB, bicubic": crop_routes(_BICUBIC_CROP, _BICUBIC_DECODE),
    "The same in RGB, nearest": crop_routes(_NEAREST_CROP, _NEAREST_DECODE),
    "The centre for validation": crop_routes(_CENTRE_CROP, _CENTRE_DECODE),
    "The whole image": {"decode_jpeg": ("JPEG", through_torchvision), "decode": ("frac", decode)},
    "A random crop through Pillow": {
        name: (name, crop_through_pillow) for name in ("JPEG", "frac", "WebP", "AVIF")
    },
    "DINO's ten crops": {
        "decode_jpeg and RandomResizedCrop": ("JPEG", partial(crops_of_one_image, through_torchvision)),
        "decode and RandomResizedCrop": ("frac", partial(crops_of_one_image, decode)),
        "RandomResizedDecode of one code": ("frac", crops_of_one_code),
    },
    "A small part": {"the whole image": ("frac", decode), "8×8 pixels": ("frac", central_block)},
}


def least_times(routes: dict[str, Route], files: Files, repeats: int) -> dict[str, float]:
    """For each route, the mean over the files of each one's best time. Routes take turns by epochs."""
    seconds = np.empty((len(routes), repeats, len(next(iter(files.values())))))
    for epoch in range(repeats):
        for route, (kind, load) in enumerate(routes.values()):
            torch.manual_seed(0)  # so that every codec gets the same rectangles
            for number, data in enumerate(files[kind]):
                start = time.perf_counter()
                load(data)
                seconds[route, epoch, number] = time.perf_counter() - start
    return dict(zip(routes, seconds.min(1).mean(1), strict=True))


def read_jpeg(path: str) -> Tensor:
    return decode_jpeg(read_file(path), ImageReadMode.RGB)


def loader_of(kind: str, files: list[bytes], scratch: Path, workers: int) -> DataLoader[Any]:
    """A loader of random crops from a folder of these JPEG or ``.frac`` files."""
    root = scratch / kind
    (root / "class").mkdir(parents=True)
    for number, data in enumerate(files):
        (root / "class" / f"{number}.{kind.lower()}").write_bytes(data)
    dataset: Dataset[Any] = (
        FractalFolder(root, decoder=DECODE) if kind == "frac" else ImageFolder(root, CROP, loader=read_jpeg)
    )
    return DataLoader(dataset, BATCH_SIZE, num_workers=workers, persistent_workers=workers > 0)


def report(title: str, seconds: dict[str, float]) -> None:
    """Print each time for one image, and its ratio to the first."""
    peer = next(iter(seconds.values()))
    print(title)
    for name, taken in seconds.items():
        print(
            f"  {name:34} {1000 * taken:5.2f} ms, {1 / taken:5.0f} images/s, {taken / peer:.2f}× the time",
            flush=True,
        )


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--short-side", type=int, default=320, help="of the images (default: 320)")
    parser.add_argument("--epochs", type=int, default=10, help="in one run of the DataLoader (default: 10)")
    parser.add_argument("--workers", type=int, default=2, help="of the DataLoader (default: 2)")
    parser.add_argument("--repeats", type=int, default=15, help="the best of this many runs counts")
    args = parser.parse_args(argv)
    pictures = reduced_photographs(args.data / "imagenet", args.short_side)
    files, count = files_of(pictures), len(pictures)
    print(", ".join(f"{kind} {sum(map(len, each)) / count / 1000:.2f} kB" for kind, each in files.items()))
    with one_thread(), TemporaryDirectory() as scratch:
        for title, routes in WORKS.items():
            report(f"{title}, on one thread", least_times(routes, files, args.repeats))
        jobs: Jobs = {
            kind: partial(_exhaust, loader_of(kind, files[kind] * args.epochs, Path(scratch), args.workers))
            for kind in ("JPEG", "frac")
        }
        seconds = {
            kind: taken / count / args.epochs for kind, taken in best_times(jobs, args.repeats).items()
        }
        report(f"Random crops from a DataLoader with {args.workers} workers", seconds)


def _exhaust(loader: DataLoader[Any]) -> None:
    for _ in loader:
        pass


if __name__ == "__main__":
    main()
