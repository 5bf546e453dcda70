import json

import pytest

from experiments.fitting.predictor import main, robust_fit
from tests.pictures import photo
from torchfractal import write_image
from torchfractal.prediction import coefficients


def test_an_outlier_does_not_move_the_line():
    points = [(10 ** (n / 10), 48 - n + 0.1 * (-1) ** n) for n in range(30)]
    assert robust_fit([*points, (1.0, 30.0)])["beta1"] == pytest.approx(48, abs=0.05)


def test_refitting_one_coder_keeps_the_others(tmp_path, monkeypatch):
    for seed in range(10):
        write_image(photo(seed=seed) // (1 + seed % 4), tmp_path / f"{seed}.png")
    before, path = json.loads(coefficients.PATH.read_text()), tmp_path / "coefficients.json"
    path.write_text(json.dumps(before))
    monkeypatch.setattr(coefficients, "PATH", path)
    main([str(tmp_path), "--only", "jacquin()"])
    after = json.loads(path.read_text())
    assert [key for key in before if after[key] != before[key]] == ["jacquin()"]
