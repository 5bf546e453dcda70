"""Files stored by a release open for ever. If a test here fails, fix the code: never remake a file."""

import hashlib

import numpy as np
import pytest
import torch

import torchfractal
from tests.golden.make import FOLDER
from torchfractal import methods
from torchfractal.codec.code import contents
from torchfractal.methods.adaptive.format.tables import FOLDERS

FILES = sorted(FOLDER.glob("*.frac"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_decodes_to_the_same_pixels(path):
    expected = np.load(path.with_suffix(".npz"))["pixels"]
    decoded = torchfractal.decode(path).numpy()
    assert (decoded.shape, decoded.dtype) == (expected.shape, expected.dtype)
    # Another processor may round the odd pixel the other way.
    difference = np.abs(decoded.astype(int) - expected)
    assert difference.max() <= 1
    assert difference.mean() <= 0.005


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_symbols_are_written_as_they_were(path):
    code = torchfractal.load(path)
    (payload,) = code.method.write(contents(code).symbols(), code.shape)
    assert code.version == 1
    assert code.to_bytes()[:-4].endswith(code.method.pack() + payload)


def test_every_method_has_a_file():
    assert {torchfractal.load(path).method.name for path in FILES} == set(methods.BY_NAME)


def test_the_profile_is_still_there():
    assert b"acsp" in torchfractal.load(FOLDER / "adaptive-alpha-profile.frac").icc_profile


@pytest.mark.parametrize(("name", "digest"), [("priors", "73b3f237aa4a919f"), ("filter", "04a6de6c0fb15f3c")])
def test_the_tables_of_the_format_are_frozen(name, digest):
    assert hashlib.sha256((FOLDERS[1] / f"{name}.npz").read_bytes()).hexdigest()[:16] == digest


def test_the_predictor_predicts_the_same():
    predictor = torchfractal.load_model(FOLDER / "predictor.json")
    assert predictor(torch.tensor([1.0, 100.0])).tolist() == pytest.approx([47.88, 27.74], abs=1e-3)


@pytest.mark.parametrize("name", ["linear", "rotated"])
def test_a_fitted_quantizer_is_the_one_in_its_file(name):
    in_file = torchfractal.load(FOLDER / f"jacquin-{name}.frac").method.quantizer
    assert torchfractal.load_model(FOLDER / f"{name}.json").to_bytes() == in_file.to_bytes()


def test_the_mean_scale_quantizer_has_the_same_levels():
    scales, _ = torchfractal.load_model(FOLDER / "mean-scale.json").lattice(torch.device("cpu"))
    assert scales.tolist() == [0.25, 0.5, 0.75, 1.0]
