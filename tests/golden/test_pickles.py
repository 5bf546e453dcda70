"""What a release pickled names its own module paths. Never remake these files."""

import dataclasses
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchfractal
from tests.golden.make import FOLDERS
from tests.golden.objects import (
    coders,
    cube,
    fourth_coders,
    fourth_pipelines,
    layers,
    public_names,
    second_layers,
)
from tests.palettes import facts, mask
from tests.pictures import photo
from tests.rasters import levels_apart
from torchfractal import nn
from torchfractal.transforms import FractalCompression

FOLDER = FOLDERS[1]


@pytest.fixture(params=["v1/objects.pickle", "v1/objects.pt", "v2/objects.pickle"])
def stored(request):
    path = FOLDER.parent / request.param
    return torch.load(path, weights_only=False) if path.suffix == ".pt" else pickle.loads(path.read_bytes())


@pytest.fixture(scope="module")
def additions():
    return pickle.loads((FOLDERS[2] / "additions.pickle").read_bytes())


def test_codes_and_methods(stored):
    assert stored["code"] == torchfractal.encode(photo(16, 16, channels=1), "jacquin")
    assert stored["handler"]("frac", stored["code"].to_bytes()).shape == (1, 8, 8)
    assert stored["methods"] == coders()
    assert [method.settings() for method in stored["methods"]] == [method.settings() for method in coders()]


def test_modules_and_transforms_compute_what_new_ones_do(stored, rgb):
    for old, new in zip(stored["layers"], layers(), strict=True):
        assert repr(old) == repr(new)
        assert all(map(torch.equal, old(rgb[None] / 255), new(rgb[None] / 255)))
    assert torch.equal(stored["transform"](rgb), FractalCompression(30)(rgb))
    assert stored["predictor"](torch.tensor(10.0)).item() == pytest.approx(37)
    assert stored["quantizer"].to_bytes() == nn.MeanScaleQuantizer(2, 8, min_scale=0.25).to_bytes()


def test_results_keep_their_fields(stored):
    prediction, decision, usage, matches, error = stored["results"]
    assert prediction.interval[0] < prediction.psnr and prediction.estimator == "sample"
    assert decision and usage.levels > 0 and matches.domain.tolist() == [0, 1, 2, 3]
    assert isinstance(error, torchfractal.FormatError)


def test_a_predictor_of_the_first_release_still_serves_the_default_coder(rgb):
    stored = pickle.loads((FOLDER / "objects.pickle").read_bytes())
    assert stored["results"][0].bpp is None
    assert torchfractal.predict_psnr(rgb, predictor=stored["predictor"]).estimator == "full"


def test_a_fitted_predictor_keeps_its_learned_estimator():
    fitted = pickle.loads((FOLDERS[2] / "objects.pickle").read_bytes())["fitted"]
    assert (
        fitted.learned.values()
        == torchfractal.load_model(FOLDERS[2] / "predictor-adaptive.json").learned.values()
    )


def test_functions_and_classes_are_todays(stored):
    assert stored["names"].items() <= public_names().items()


@pytest.mark.slow
def test_a_process_that_has_imported_nothing_can_load_them():
    script = "import pickle, sys; print(len(pickle.load(open(sys.argv[1], 'rb'))['methods']))"
    command = [sys.executable, "-c", script, FOLDER / "objects.pickle"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "6\n"


@pytest.mark.parametrize("version", [1, 2])
def test_classes_declared_safe_are_still_recognised(version):
    path = FOLDERS[version] / "modules.pt"
    loaded = torch.load(path, weights_only=False)
    safe = [thing for thing in public_names().values() if isinstance(thing, type)]
    with torch.serialization.safe_globals([*safe, type(loaded["layers"][0]._target)]):
        assert repr(torch.load(path, weights_only=True)) == repr(loaded)


def test_codes_of_the_second_release_decode_as_they_did(additions, device):
    for code, pixels in zip(additions["codes"], additions["pixels"], strict=True):
        decoded = torchfractal.decode(code, device=device).cpu().numpy()
        assert decoded.dtype == pixels.dtype and abs(decoded.astype(int) - pixels).max() <= 1
    assert facts(additions["opened"]) == facts(mask())


def test_layers_of_the_second_release_compute_what_new_ones_do(additions, rgb, device):
    x = (rgb[None] / 255).to(device)
    for old, state, new in zip(additions["layers"], additions["states"], second_layers(), strict=True):
        new.load_state_dict(state)
        assert repr(old) == repr(new)
        assert all(map(torch.equal, old.to(device)(x), new.to(device)(x)))


@pytest.mark.parametrize(
    ("method", "estimator", "psnr"), [("adaptive", "learned", 41.76), ("jacquin", "two-pass", 30.35)]
)
def test_predictors_of_the_second_release_predict_the_same(additions, method, estimator, psnr):
    predictor = additions["predictor fits"][method].model
    found = torchfractal.predict_psnr(photo(64, 64), method, estimator, predictor=predictor)
    assert (found.estimator, found.psnr) == (estimator, pytest.approx(psnr, abs=0.02))


def test_results_of_the_second_release_keep_their_fields(additions):
    fit, prediction = additions["quantizer fit"], additions["prediction"]
    assert isinstance(fit.model, nn.RotatedQuantizer) and fit.psnr_after > 20 and fit.usage.levels > 0
    assert prediction.estimator == "learned" and prediction.bpp > 0


def test_pipelines_of_the_second_release_still_run(additions, rgb, tmp_path, monkeypatch):
    transform = FractalCompression(30, torchfractal.methods.Adaptive(effort=1, tune="perceptual"))
    assert torch.equal(additions["transform"](rgb), transform(rgb))
    monkeypatch.chdir(tmp_path)
    Path("photos/cats").mkdir(parents=True)
    (code := additions["codes"][0]).save("photos/cats/0.frac")
    image, label = additions["dataset"][0]
    assert torch.equal(image, torchfractal.decode(code, 0.5)) and label == 0


def test_what_the_third_release_added_still_works(rgb, tmp_path, monkeypatch):
    stored = pickle.loads((FOLDERS[3] / "additions.pickle").read_bytes())
    for code, pixels, tolerance in zip(stored["codes"], stored["pixels"], (1, 0), strict=True):
        assert abs(torchfractal.decode(code).double().numpy() - pixels).max() <= tolerance
    monkeypatch.chdir(tmp_path)
    Path("photos/cats").mkdir(parents=True)
    (code := stored["codes"][0]).save("photos/cats/0.frac")
    for crop in stored["decoder"](code), stored["dataset"][0][0], stored["handler"]("frac", code.to_bytes()):
        assert abs(crop.int().numpy() - stored["crop"]).max() <= 1
    layer = nn.FractalCodec(torchfractal.methods.Adaptive(effort=1, tune="models"), quality=40)
    assert all(map(torch.equal, stored["layer"](rgb[None] / 255), layer(rgb[None] / 255)))
    assert stored["prediction"].measured


def test_coders_from_before_the_static_layout_leave_the_layout_to_their_tune(stored, rgb):
    plain = next(method for method in stored["methods"] if method.name == "adaptive")
    for_models = pickle.loads((FOLDERS[3] / "additions.pickle").read_bytes())["layer"].method
    for old, version in (plain, 2), (for_models, 4):
        assert "fast_decode" not in vars(old) and old.fast_decode is None
        new = dataclasses.replace(old)
        assert (old, hash(old), repr(old)) == (new, hash(new), repr(new))
        assert torchfractal.encode(rgb, old).version == version


@pytest.fixture(scope="module")
def fourth():
    return pickle.loads((FOLDERS[4] / "additions.pickle").read_bytes())


def test_codes_of_the_fourth_release_decode_as_they_did(fourth):
    for code, pixels, tolerance in zip(fourth["codes"], fourth["pixels"], (1, 0, 0), strict=True):
        decoded = torchfractal.decode(code).numpy()
        assert decoded.dtype == pixels.dtype and abs(decoded.astype(float) - pixels).max() <= tolerance
    assert [(code.labels, code.nodata) for code in fourth["codes"]] == [
        (False, None),
        (True, None),
        (False, -999),
    ]


def test_pipelines_of_the_fourth_release_give_what_new_ones_do(fourth, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("photos/cats").mkdir(parents=True)
    image, labels, _ = fourth["codes"]
    image.save("photos/cats/0.frac")

    def outputs(pipelines):
        torch.manual_seed(0)
        return [
            *(part for decoder in pipelines["decoders"] for part in decoder(image, labels)),
            *(dataset[0][0] for dataset in pipelines["datasets"]),
            *(handler("frac", image.to_bytes()) for handler in pipelines["handlers"]),
        ]

    for old, new in zip(outputs(fourth["pipelines"]), outputs(fourth_pipelines()), strict=True):
        assert type(old) is type(new) and torch.equal(old, new)


def test_coders_of_the_fourth_release_keep_their_layout(fourth, rgb):
    assert fourth["methods"] == fourth_coders()
    method, x = fourth_coders()[0], rgb[None] / 255
    assert fourth["layer"].method == method
    assert all(map(torch.equal, fourth["layer"](x), nn.FractalCodec(method, quality=40)(x)))
    assert torch.equal(fourth["transform"](rgb), FractalCompression(30, method)(rgb))


def test_a_comparison_of_the_fourth_release_keeps_its_fields(fourth, tmp_path):
    comparison = fourth["comparison"]
    for row, fields in zip(comparison.rows, fourth["rows"], strict=True):
        assert {name: getattr(row, name) for name in fields} == fields
    assert (comparison.images, comparison.quality, comparison.notes) == (1, 81, [])
    assert comparison.command in str(comparison)
    comparison.plot(tmp_path / "curves.png")


def test_functions_and_classes_of_the_fourth_release_are_todays(fourth):
    assert fourth["names"].items() <= public_names().items()


def write_files(files, folder):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)


def test_a_zarr_array_of_the_third_release_still_opens(tmp_path):
    zarr = pytest.importorskip("zarr", minversion="3")
    stored = pickle.loads((FOLDERS[3] / "zarr.pickle").read_bytes())
    write_files(stored["files"], tmp_path)
    array = zarr.open_array(tmp_path)
    assert array.serializer == stored["codec"]
    assert abs(array[...] - torch.cat([cube(3)] * 6).numpy()).max() <= 0.1


@pytest.mark.parametrize(("name", "nodata"), [("stated", -999), ("filled", 0), ("picture", 255)])
def test_a_zarr_array_of_the_fourth_release_keeps_its_no_data(name, nodata, tmp_path):
    zarr = pytest.importorskip("zarr", minversion="3")
    stored = pickle.loads((FOLDERS[4] / "zarr.pickle").read_bytes())[name]
    write_files(stored["files"], tmp_path)
    array = zarr.open_array(tmp_path)
    assert array.serializer == stored["codec"]
    assert ((array[...] == nodata) == stored["missing"]).all()
    if name == "picture":
        assert levels_apart(array[...], stored["samples"]).max() <= 1
    else:
        assert array[...].tobytes() == stored["samples"].tobytes()
