"""Fit the shipped learned estimators: ``python -m experiments.fitting.forecasters TRAIN``."""

import argparse
import io
import json
import random
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor
from tqdm import tqdm

from experiments.fitting.adaptive import varied
from torchfractal._support.heap import expect_large_blocks
from torchfractal.io.folders import list_images
from torchfractal.io.pillow import to_pil
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.encoder import forecast
from torchfractal.methods.adaptive.encoder.tunes import TUNES
from torchfractal.models.forecaster import Forecaster
from torchfractal.prediction.collage_error import observation
from torchfractal.prediction.learned import Example, stacked

CODERS = [Adaptive(effort, tune=tune) for tune in TUNES for effort in (1, 5)]
_SIDE, _FOLDS = 320, 5
_JPEG_SHARE = 0.3  # Most datasets are JPEG files, whose blocks lie on the coder's own grid.


def examples(path: Path, method: Adaptive, versions: int) -> Iterator[Example]:
    """Of some versions of an image, at qualities that are spread over the whole scale."""
    for version in range(versions):
        quality = 1 + 99 * (version + random.random()) / versions
        image = varied(path, _SIDE)
        if example := observation(
            _as_jpeg(image) if random.random() < _JPEG_SHARE else image, method, quality
        ).example:
            yield example


def _as_jpeg(image: Tensor) -> Image.Image:
    to_pil(image).save(
        file := io.BytesIO(), "JPEG", quality=random.randint(55, 95), subsampling=random.choice([0, 2, 2])
    )
    return Image.open(file)


@torch.no_grad()
def cross_validated(images: Sequence[Sequence[Example]]) -> Tensor:
    """The errors ``[N, 2]`` of fits that have not seen the image."""
    errors = []
    for fold in range(min(_FOLDS, len(images))):
        training = [
            example for number, image in enumerate(images) if number % _FOLDS != fold for example in image
        ]
        features, corrections = stacked([example for image in images[fold::_FOLDS] for example in image])
        errors.append(Forecaster().fit(*stacked(training))(features) - corrections)
    return torch.cat(errors)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", type=Path, help="a folder of photographs")
    parser.add_argument("--versions", type=int, default=4, help="codings of each image (default: 4)")
    parser.add_argument("--tunes", nargs="+", choices=TUNES, default=list(TUNES), help="by default, all")
    args = parser.parse_args(argv)
    expect_large_blocks()
    table = json.loads(forecast.PATH.read_text("utf-8"))
    for method in (method for method in CODERS if method.tune in args.tunes):
        random.seed(0)
        paths = tqdm(list_images(args.train), mininterval=20)
        images = [found for path in paths if (found := list(examples(path, method, args.versions)))]
        decibels, growth = cross_validated(images).abs().mean(0)
        print(f"{method}: off by {decibels:.2f} dB and {growth:.1%} in size, on other images")
        model = Forecaster().fit(*stacked([example for image in images for example in image]))
        table.setdefault(method.tune, {})[str(method.effort)] = model.values()
    rounded = json.loads(json.dumps(table), parse_float=lambda text: round(float(text), 5))
    forecast.PATH.write_text(json.dumps(rounded) + "\n", "utf-8")


if __name__ == "__main__":
    main()
