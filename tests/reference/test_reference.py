"""The format pages suffice to write a decoder: this one, written from them, agrees with the package."""

import ast
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchfractal
from tests.reference import decoder, measurements, records
from torchfractal.methods import Adaptive

HERE = Path(__file__).parent
GOLDEN = HERE.parent / "golden"
SLOW = {"julia", "adaptive-hidden-roots", "lossless-16-bit-text", "lossless-copies", "lossless-poster"}


def golden_files():
    for path in sorted(GOLDEN.glob("v*/*.frac")):
        marks = [pytest.mark.slow] if path.stem in SLOW else []
        yield pytest.param(path, id=f"{path.parent.name}/{path.stem}", marks=marks)


def assert_close(found, expected):
    """The package draws in float32 and this decoder in float64, so a sample near a half may round either way.

    That goes for 16 bits too, where float32 still resolves 1/256 of a sample. Few samples lie so near a half,
    whereas a small mistake in drawing moves many.
    """
    assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
    differences = abs(found.astype(np.int64) - expected)
    assert differences.max() <= 1
    assert differences.mean() <= 0.01


@pytest.mark.parametrize("path", list(golden_files()))
def test_golden_file(path):
    found = decoder.decode(path.read_bytes())
    with np.load(path.with_suffix(".npz")) as arrays:
        expected = arrays["pixels"]
    if path.stem.startswith(("lossless", "bounded")):
        assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
        assert found.tobytes() == expected.tobytes()  # As bits, for NaN and the sign of 0.
    else:
        assert_close(found, expected)


def picture(channels, height, width):
    """Waves, edges and noise, which call for both fractal terms and residuals."""
    k, y, x = np.indices((channels, height, width))
    waves, edges = np.sin(x / (5 + k) + y * y / 500), ((x + 2 * y) % 37 < 15) * (-1.0) ** k
    levels = 128 + 50 * waves + 50 * edges + np.random.default_rng(0).normal(0, 4, x.shape)
    return torch.from_numpy(levels.clip(0, 255).astype(np.uint8))


@pytest.mark.slow
@pytest.mark.parametrize("tune", ["psnr", "perceptual", "models"])
@pytest.mark.parametrize(
    ("shape", "settings"),
    [
        pytest.param((3, 70, 90), {}, id="colour"),
        pytest.param((2, 33, 21), {"effort": 7}, id="grey-and-alpha"),
        pytest.param((4, 20, 40), {"fractal": False}, id="transform"),
        pytest.param((1, 40, 28), {"residual": False}, id="pure"),
    ],
)
def test_fresh_file(tune, shape, settings):
    data = torchfractal.encode(picture(*shape), Adaptive(tune=tune, **settings), quality=60).to_bytes()
    assert_close(decoder.decode(data), torchfractal.decode(data).numpy())


def test_version_3_has_golden_files_of_every_sample_type_and_of_tiles():
    files = [decoder.read(path.read_bytes()) for path in GOLDEN.glob("v3/*.frac")]
    grids = [measurements.read_grid(f.records[records.GRID]) for f in files if records.GRID in f.records]
    assert {grid.type for grid in grids} == set(measurements.TYPES)
    tiled = [file for file in files if len(file.tiles) > 1]
    assert {records.PALETTE, records.GRID} <= {number for file in tiled for number in file.records}
    assert {file.exact for file in tiled} == {False, True}
    assert any(tile.outliers for file in tiled for tile in file.tiles)


def test_the_decoder_imports_only_itself_numpy_and_the_standard_library():
    for path in set(HERE.glob("*.py")) - {Path(__file__)}:
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        names = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        names += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
        outside = {name.split(".")[0] for name in names if not name.startswith("tests.reference")}
        assert outside <= {"numpy", *sys.stdlib_module_names}, path.name
