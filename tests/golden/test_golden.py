"""Files stored by a release open for ever. If a test here fails, fix the code: never remake a file."""

import hashlib

import numpy as np
import pytest
import torch
from PIL import Image

import torchfractal
from tests.devices import has_float64
from tests.golden.make import (
    COLOUR_CHUNKS,
    FOLDERS,
    LONG_DESCRIPTION,
    LONG_XMP,
    PALETTES,
    TEXT,
    stored_pixels,
)
from tests.inside import symbols_of
from tests.palettes import facts
from tests.pictures import photo, text
from tests.rasters import levels_apart
from torchfractal import methods
from torchfractal.bitstream import container
from torchfractal.codec.code import file_of
from torchfractal.methods.adaptive.format import tables

FOLDER = FOLDERS[1]
FILES = [path for folder in FOLDERS.values() for path in sorted(folder.glob("*.frac"))]
WITH_SYMBOLS = [
    path
    for path in FILES
    if not ("tiles" in path.stem or container.unpack(path.read_bytes())[0].records.grid)
]
every_file = pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")


@every_file
def test_decodes_to_the_same_pixels(path, device):
    expected = np.load(path.with_suffix(".npz"))["pixels"]
    if expected.dtype == np.float64 and not has_float64(device):
        decoded, expected = stored_pixels(path, device, torch.float32), expected.astype(np.float32)
    else:
        decoded = stored_pixels(path, device)
    assert (decoded.shape, decoded.dtype) == (expected.shape, expected.dtype)
    if path.stem.startswith(("lossless", "bounded", "runs")):
        assert decoded.tobytes() == expected.tobytes()
    else:  # Another processor may round the odd pixel the other way.
        difference = levels_apart(decoded, expected)
        assert difference.max() <= 1
        assert difference.mean() <= 0.005


@pytest.mark.parametrize("path", WITH_SYMBOLS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_symbols_are_written_as_they_were(path):
    code = torchfractal.load(path)
    (payload,) = code.method.write(symbols_of(code), file_of(code).shape)
    assert FOLDERS[code.version] == path.parent
    if code.version < 4:
        assert code.to_bytes()[:-4].endswith(code.method.pack() + payload)
    else:  # The static layout leaves the tables and the bands to the writer, whose choice may change.
        again = container.pack(file_of(code).header, code.method.pack() + payload)
        assert stored_pixels(again).tobytes() == stored_pixels(code).tobytes()


def test_every_method_has_a_file():
    assert {torchfractal.load(path).method.name for path in FILES} == set(methods.BY_NAME)


@pytest.mark.parametrize(
    "name", ["v1/adaptive-alpha-profile", "v3/adaptive-tiles-profile", "v4/static-described"]
)
def test_the_profile_is_still_there(name):
    assert b"acsp" in torchfractal.load(FOLDER.parent / f"{name}.frac").icc_profile


def test_lossless_files_hold_every_sample(device):
    decoded = torchfractal.decode(FOLDERS[2] / "lossless-text.frac", device=device)
    assert torch.equal(decoded.cpu(), text(40, 70, channels=4))


@pytest.mark.parametrize("name", PALETTES)
def test_palettes_are_still_there(name):
    with Image.open(FOLDERS[2] / f"lossless-{name}.frac") as image:
        assert facts(image) == facts(PALETTES[name]())


def test_the_metadata_is_still_there():
    with Image.open(FOLDERS[2] / "adaptive-metadata.frac") as image:
        assert (image.getexif()[0x010E], image.info["xmp"]) == ("a golden file", b"<x:xmpmeta/>")
        assert image.info["gamma"] == pytest.approx(0.45455)
    with Image.open(FOLDERS[2] / "adaptive-chunks.frac") as image:
        assert (image.getexif()[0x010E], image.info["xmp"]) == (LONG_DESCRIPTION, LONG_XMP)
        assert {key: image.info[key] for key in COLOUR_CHUNKS} == COLOUR_CHUNKS


def test_the_text_and_the_resolution_are_still_there():
    assert file_of(torchfractal.load(FOLDERS[3] / "adaptive-text.frac")).header.records.metadata.text == TEXT
    with Image.open(FOLDERS[3] / "adaptive-text.frac") as image:
        assert image.info == {"dpi": (600, 299.9994), "Title": "凧", "Comment": LONG_DESCRIPTION}
    with Image.open(FOLDERS[3] / "adaptive-aspect.frac") as image:
        assert image.info == {"aspect": (2, 1), "Title": "Kite"}


def test_labels_are_still_marked():
    for path in FOLDERS[4].glob("*.frac"):
        assert torchfractal.load(path).labels == ("labels" in path.stem)


@pytest.mark.parametrize(
    ("name", "nodata"),
    [
        ("adaptive-no-data", 0),
        ("adaptive-no-data-largest", 255),
        ("adaptive-no-data-signed", -9999),
        ("adaptive-no-data-tiles", 65535),
        ("adaptive-no-data-uint64", 2**40),
        ("adaptive-no-data-float16", 0),
        ("adaptive-no-data-bfloat16", 1),
        ("adaptive-no-data-float64", -np.inf),
        ("bounded-no-data-tiles", -999),
        ("static-no-data-tiles", 0),
        ("jacquin-no-data", 0),
    ],
)
def test_no_data_is_in_exactly_the_same_places(name, nodata):
    path = FOLDERS[4] / f"{name}.frac"
    missing = np.load(path.with_suffix(".npz"))["pixels"] == nodata
    assert torchfractal.load(path).nodata == nodata
    assert missing.any() and np.array_equal(stored_pixels(path) == nodata, missing)


def test_the_tables_of_released_versions_are_frozen():
    paths = [path for folder in tables.RELEASED for path in folder.glob("*.npz")]
    assert {f"{p.parent.name}/{p.stem}": hashlib.sha256(p.read_bytes()).hexdigest()[:16] for p in paths} == {
        "v1/priors": "73b3f237aa4a919f",
        "v1/filter": "04a6de6c0fb15f3c",
        "v2/priors": "372362dd1bd4e5e1",
        "v2/filter": "aa64be0a682e8843",
        "v2/secondary": "f5500a32692d959b",
        "v4/static": "fe15b0c7952e4326",
    }


@pytest.mark.parametrize(
    ("method", "estimator", "psnr"), [("adaptive", "learned", 41.76), ("jacquin", "two-pass", 30.35)]
)
def test_the_later_estimators_predict_the_same(method, estimator, psnr, device):
    predictor = torchfractal.load_model(FOLDERS[2] / f"predictor-{method}.json")
    found = torchfractal.predict_psnr(photo(64, 64).to(device), method, estimator, predictor=predictor)
    tolerance = 0.02 if device.type == "cpu" else 0.2  # A GPU may choose other matches.
    assert (found.estimator, found.psnr) == (estimator, pytest.approx(psnr, abs=tolerance))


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
