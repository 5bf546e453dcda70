"""What release 1.0 pickled names its own module paths. Never remake these files."""

import pickle
import subprocess
import sys

import pytest
import torch

import torchfractal
from tests.golden.make import FOLDER
from tests.golden.objects import coders, layers, public_names
from tests.pictures import photo
from torchfractal import nn
from torchfractal.transforms import FractalCompression


@pytest.fixture(params=["objects.pickle", "objects.pt"])
def stored(request):
    path = FOLDER / request.param
    return torch.load(path, weights_only=False) if path.suffix == ".pt" else pickle.loads(path.read_bytes())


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


def test_functions_and_classes_are_todays(stored):
    assert stored["names"].items() <= public_names().items()


def test_a_process_that_has_imported_nothing_can_load_them():
    script = "import pickle, sys; print(len(pickle.load(open(sys.argv[1], 'rb'))['methods']))"
    command = [sys.executable, "-c", script, FOLDER / "objects.pickle"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "6\n"


def test_classes_declared_safe_are_still_recognised():
    loaded = torch.load(FOLDER / "modules.pt", weights_only=False)
    safe = [thing for thing in public_names().values() if isinstance(thing, type)]
    with torch.serialization.safe_globals([*safe, type(loaded["layers"][0]._target)]):
        assert repr(torch.load(FOLDER / "modules.pt", weights_only=True)) == repr(loaded)
