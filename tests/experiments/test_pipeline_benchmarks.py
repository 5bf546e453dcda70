"""The batch and loader benchmarks run to their last lines on tiny generated images."""

import re

import pytest

from experiments.benchmarks import batches, loader
from tests.pictures import photo
from torchfractal import write_image


@pytest.fixture
def tiny(tmp_path):
    (tmp_path / "kodak").mkdir()
    write_image(photo(), tmp_path / "kodak" / "a.png")
    return [str(tmp_path), "--count", "2", "--side", "16", "--repeats", "1"]


def test_batches(tiny, capsys):
    batches.main(tiny)
    out = capsys.readouterr().out
    assert out.count("2 of 2 equal") == 4 and out.count("target 3×") == 8


def test_loader(tiny, capsys):
    loader.main([*tiny, "--workers", "0"])
    out = capsys.readouterr().out
    ours, _, _ = map(float, re.findall(r"([\d.]+) dB", out))
    assert ours > 25 and out.count("images/s") == 6
