import json

import pytest

from experiments.fitting import forecasters
from experiments.fitting.predictor import fit_line, main
from tests.pictures import photo
from torchfractal import write_image
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.encoder import forecast
from torchfractal.models.forecaster import Forecaster
from torchfractal.prediction import coefficients


def test_the_line_and_its_spread():
    points = [(10 ** (n / 10), 48 - n + 0.1 * (-1) ** n) for n in range(30)]
    line = fit_line([*points, (0.0, float("inf"))])
    assert (line["beta1"], line["beta2"]) == pytest.approx((48, -10), abs=0.05)
    assert 0.04 < line["spread"] < 0.08


def test_refitting_one_coder_keeps_the_others(tmp_path, monkeypatch):
    for seed in range(10):
        write_image(photo(seed=seed) // (1 + seed % 4), tmp_path / f"{seed}.png")
    before, path = json.loads(coefficients.PATH.read_text()), tmp_path / "coefficients.json"
    path.write_text(json.dumps(before))
    monkeypatch.setattr(coefficients, "PATH", path)
    main([str(tmp_path), "--only", "jacquin()", "--two-pass"])
    old, new = before["jacquin()"], json.loads(path.read_text())["jacquin()"]
    assert [name for name in old if new[name] != old[name]] == ["two_pass"]
    main([str(tmp_path), "--only", "jacquin()"])
    after = json.loads(path.read_text())
    assert [key for key in before if after[key] != before[key]] == ["jacquin()"]
    assert after["jacquin()"]["beta1"] != old["beta1"]


def test_refitting_the_learned_estimators(tmp_path, monkeypatch):
    for seed in range(2):
        write_image(photo(64, 64, seed=seed), tmp_path / f"{seed}.png")
    monkeypatch.setattr(forecast, "PATH", tmp_path / "forecasters.json")
    forecast.PATH.write_text("{}")
    monkeypatch.setattr(forecasters, "CODERS", [Adaptive(effort=1)])
    forecasters.main([str(tmp_path), "--versions", "3"])
    assert Forecaster.of(json.loads(forecast.PATH.read_text())["psnr"]["1"]).bias.any()
