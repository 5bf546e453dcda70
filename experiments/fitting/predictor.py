"""Fit the shipped PSNR coefficients: ``python -m experiments.fitting.predictor TRAIN [--only KEY ...]``."""

import argparse
import json
import random
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from experiments.study import grey
from torchfractal import methods, read_image
from torchfractal.io.folders import list_images
from torchfractal.methods import Adaptive, Jacquin, Method
from torchfractal.models.predictor import PSNRPredictor
from torchfractal.prediction import coefficients, settings_key
from torchfractal.prediction.collage_error import Observation, observation
from torchfractal.prediction.predict import INTERVAL_WIDTH
from torchfractal.prediction.two_pass import DRIFTING, TwoPassLine

_FAST_SEARCHES = ("kick-out", "one-norm", "correlation")

# Each coder, and the side of the crops that it is fitted on. The slow ones get smaller crops.
CODERS: list[tuple[Method[Any], int]] = [
    (Jacquin(8, 16), 512),
    (Jacquin(4, 8), 512),
    (Jacquin(16, 32), 512),
    (Jacquin(8, 2), 256),
    (Adaptive(residual=False), 192),
    *((Adaptive(tune=tune), 192) for tune in ("perceptual", "models")),
    *((Adaptive(1, tune=tune), 192) for tune in ("psnr", "perceptual", "models")),
    *((method(), 192) for method in methods.BY_NAME.values() if method is not Jacquin),
    *((Jacquin(block, 2 * block, search=search), 384) for search in _FAST_SEARCHES for block in (4, 8)),
]

_COLOUR_EVERY = 6  # of the images keeps its colour; the others are reduced to luma
_COVERAGE = 0.95  # of the training images fall inside the interval


def observations(paths: Sequence[Path], method: Method[Any], side: int) -> list[Observation]:
    """The ACER, PSNR and drift of each image's centre; for ``Adaptive``, at a random quality."""
    generator, points = random.Random(0), []
    for number, path in enumerate(paths, 1):
        image = grey(path) if number % _COLOUR_EVERY else read_image(path)
        top, left = (max(0, length - side) // 2 for length in image.shape[1:])
        quality = generator.randint(5, 95) if method.takes_target else None
        points.append(observation(image[:, top : top + side, left : left + side], method, quality))
    return points


@torch.no_grad()
def fit_line(points: Sequence[tuple[float, float]]) -> dict[str, float]:
    """The least-squares line, as in the paper, and a spread that suits the skew of its residuals."""
    table = torch.tensor(points, dtype=torch.float32, device="cpu")
    acer, psnr = table[table[:, 1].isfinite()].T
    line = PSNRPredictor().fit(acer, psnr)
    values = {"beta1": line.beta1.item(), "beta2": line.beta2.item(), "spread": _spread(line(acer) - psnr)}
    return {name: round(value, 4) for name, value in values.items()}


def fit_two_pass(points: Sequence[Observation]) -> dict[str, float]:
    """The same with the drift as a second regressor."""
    table = torch.tensor([point[:3] for point in points], dtype=torch.float32, device="cpu")
    acer, psnr, drift = table[table[:, 1].isfinite()].T
    line = TwoPassLine.fit(acer, psnr, drift)
    line = line._replace(spread=_spread(line.psnr(acer, drift) - psnr))
    return {name: round(value, 4) for name, value in line._asdict().items()}


def _spread(residuals: torch.Tensor) -> float:
    return residuals.abs().quantile(_COVERAGE).item() / INTERVAL_WIDTH


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", type=Path, help="a folder of photographs")
    parser.add_argument(
        "--only", nargs="+", default=[""], metavar="KEY", help="how keys begin, as in jacquin"
    )
    parser.add_argument(
        "--two-pass",
        action="store_true",
        help="fit only the two-pass coefficients, and keep the paper's lines",
    )
    args = parser.parse_args(argv)
    chosen = [coder for coder in CODERS if settings_key(coder[0]).startswith(tuple(args.only))]
    if not chosen:
        parser.error(f"--only matches none of {'; '.join(settings_key(method) for method, _ in CODERS)}")
    for method, side in chosen:
        if args.two_pass and not isinstance(method, DRIFTING):
            continue
        key, points = settings_key(method), observations(list_images(args.train), method, side)
        table = json.loads(coefficients.PATH.read_text("utf-8"))
        if not (args.two_pass and key in table):
            line = fit_line([(point.acer, point.psnr) for point in points])
            table[key] = {"method": method.name, "settings": coefficients.changed_settings(method), **line}
        if isinstance(method, DRIFTING):
            table[key]["two_pass"] = fit_two_pass(points)
        print(key, table[key], flush=True)
        coefficients.PATH.write_text(json.dumps(table, indent=2) + "\n", "utf-8")
    coefficients.shipped.cache_clear()


if __name__ == "__main__":
    main()
