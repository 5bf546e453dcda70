"""Accuracy after training on converted files: ``python -m experiments.benchmarks.training DATA``.

A pretrained ResNet-18 is fine-tuned on ``DATA/flowers/train``, stored in four ways, and always tested on the
original files of ``DATA/flowers/test``. It needs ``pip install ".[benchmarks]"``.
"""

import hashlib
import json
from bisect import bisect_left
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from statistics import fmean, stdev
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from PIL import Image
from torch.utils.data import DataLoader, Dataset
from torchvision.datasets import ImageFolder
from torchvision.transforms import v2

from experiments.benchmarks.kodak import data_parser, images_in, reduced_photographs
from experiments.benchmarks.speed import one_thread
from torchfractal import encode
from torchfractal._support.heap import expect_large_blocks
from torchfractal._support.ranks import available_cores
from torchfractal._support.storage import write_atomically
from torchfractal.comparison.features import DEVIATION, MEAN, centre_transform
from torchfractal.comparison.peers import JPEG
from torchfractal.datasets import FractalFolder
from torchfractal.jobs.workers import Workers
from torchfractal.transforms import RandomResizedDecode

SHORT_SIDE, CONTROL_QUALITY = 320, 3
SOURCES = "The sources"
BATCH_SIZE, LEARNING_RATE, WEIGHT_DECAY = 24, 1e-3, 0.01
CROP_AREA = 0.25, 1.0  # Few epochs leave no time to learn from smaller crops.
_CACHE = Path("results", "training")

# Student's t at 97.5%, for 1 to 9 degrees of freedom.
_T = 12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262


class Run(NamedTuple):
    """One training."""

    train: Path
    test: Path
    seed: int
    epochs: int
    side: int


class Score(NamedTuple):
    """The result of a training, on the test images."""

    accuracy: float  # in percent
    loss: float  # the mean cross-entropy


def network(classes: int) -> torch.nn.Module:
    import timm

    return timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=classes)


def training_set(root: Path, side: int) -> Dataset[Any]:
    """A folder through the loader that a user would take for its kind of file."""
    after = [v2.RandomHorizontalFlip(), v2.ToDtype(torch.float32, scale=True), v2.Normalize(MEAN, DEVIATION)]
    if any(root.glob("*/*.frac")):
        return FractalFolder(
            root, v2.Compose(after), decoder=RandomResizedDecode(side, CROP_AREA), mode="RGB"
        )
    return ImageFolder(root, v2.Compose([v2.ToImage(), v2.RandomResizedCrop(side, CROP_AREA), *after]))


def trained_and_tested(run: Run) -> Score:
    """Fine-tune all layers. A seed gives every dataset the same first weights and order of images."""
    expect_large_blocks()
    torch.manual_seed(run.seed)
    tests = ImageFolder(run.test, v2.Compose([v2.ToImage(), centre_transform(run.side, run.side * 8 // 7)]))
    model = network(len(tests.classes)).to(memory_format=torch.channels_last)
    order = torch.Generator().manual_seed(run.seed)
    loader = DataLoader(training_set(run.train, run.side), BATCH_SIZE, shuffle=True, generator=order)
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, LEARNING_RATE, run.epochs * len(loader))
    for _ in range(run.epochs):
        for images, classes in loader:
            optimizer.zero_grad()
            F.cross_entropy(model(images.contiguous(memory_format=torch.channels_last)), classes).backward()
            optimizer.step()
            schedule.step()
    model.eval()
    with torch.no_grad():
        logits = torch.cat([model(images) for images, _ in DataLoader(tests, BATCH_SIZE)])
    classes = torch.tensor(tests.targets)
    return Score(
        100 * (logits.argmax(1) == classes).double().mean().item(), F.cross_entropy(logits, classes).item()
    )


def score_of(run: Run) -> Score:
    """``trained_and_tested``, whose result is kept for the same files and recipe, since it takes minutes."""
    recipe = run[2:], BATCH_SIZE, LEARNING_RATE, WEIGHT_DECAY, CROP_AREA
    digest = hashlib.sha256(
        repr(recipe).encode() + b"".join(map(Path.read_bytes, files_in(run.train) + files_in(run.test)))
    )
    if not (file := _CACHE / f"{digest.hexdigest()[:20]}.json").exists():
        score = trained_and_tested(run)
        _CACHE.mkdir(parents=True, exist_ok=True)
        write_atomically(file, json.dumps(score).encode())
    return Score(*json.loads(file.read_bytes()))


def files_in(root: Path) -> list[Path]:
    return sorted(root.glob("*/*.*"))


def stored_sets(source: Path, scratch: Path) -> dict[str, Path]:
    """The training images in each way to store them, by its name."""
    names, pictures = (
        [path.relative_to(source) for path in images_in(source)],
        reduced_photographs(source, SHORT_SIDE),
    )

    def written(suffix: str, files: list[bytes]) -> Path:
        root = scratch / str(len(list(scratch.iterdir())))
        for name, data in zip(names, files, strict=True):
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).with_suffix(suffix).write_bytes(data)
        return root

    def ours(quality: int) -> list[bytes]:
        return [encode(picture, tune="models", quality=quality).to_bytes() for picture in pictures]

    default = ours(75)
    quality = jpeg_quality_for(pictures, sum(map(len, default)))
    return {
        SOURCES: source,
        "Ours at the default quality": written(".frac", default),
        f"JPEG at that size (quality {quality})": written(
            ".jpg", [JPEG.encode(one, quality) for one in pictures]
        ),
        f"Ours at quality {CONTROL_QUALITY}, as a control": written(".frac", ours(CONTROL_QUALITY)),
    }


def jpeg_quality_for(pictures: list[Image.Image], size: int) -> int:
    """The lowest quality at which the pictures take at least this many bytes."""
    return bisect_left(
        range(100), size, key=lambda quality: sum(len(JPEG.encode(one, quality)) for one in pictures)
    )


def interval(values: Sequence[float], form: str) -> str:
    """The mean, and the half width of its 95% confidence interval."""
    width = _T[min(len(values) - 2, len(_T) - 1)] * stdev(values) / len(values) ** 0.5
    return f"{fmean(values):{form}} ± {width:{form.lstrip('+')}}"


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="trainings on each set, at least 2 (default: 5)")
    parser.add_argument("--epochs", type=int, default=3, help="(default: 3)")
    parser.add_argument("--side", type=int, default=224, help="of the crops (default: 224)")
    parser.add_argument(
        "--jobs", type=int, default=available_cores(), help="trainings at once (default: all cores)"
    )
    args = parser.parse_args(argv)
    flowers = args.data / "flowers"
    with TemporaryDirectory() as scratch, one_thread(), closing(Workers(score_of, args.jobs)) as workers:
        sets = stored_sets(flowers / "train", Path(scratch))
        runs = [
            Run(root, flowers / "test", seed, args.epochs, args.side)
            for root in sets.values()
            for seed in range(args.seeds)
        ]
        results = iter([score for _, score in workers.ordered(runs) if score])
        scores = {name: [next(results) for _ in range(args.seeds)] for name in sets}
        print(f"Means of {args.seeds} seeds with 95% intervals, and paired differences from the sources")
        for name, root in sets.items():
            report(name, fmean(path.stat().st_size for path in files_in(root)), scores[name], scores[SOURCES])


def report(name: str, size: float, scores: list[Score], sources: list[Score]) -> None:
    line = f"{name:34} {size / 1000:5.1f} kB"
    for field, form in (("accuracy", ".2f"), ("loss", ".3f")):
        values, baseline = ([getattr(score, field) for score in each] for each in (scores, sources))
        line += f"   {field} {interval(values, form)}"
        if name != SOURCES:
            differences = [value - base for value, base in zip(values, baseline, strict=True)]
            line += f" ({interval(differences, f'+{form}')})"
    print(line)


if __name__ == "__main__":
    main()
