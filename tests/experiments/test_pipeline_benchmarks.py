"""The benchmarks of batches, loaders, features and measurements run to their last lines on tiny images."""

import re

import pytest
import torch.nn.functional as F

from experiments import networks
from experiments.benchmarks import batches, features, loader, measurements
from tests.pictures import photo
from tests.rasters import scan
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


def test_loader(tmp_path, capsys):
    (tmp_path / "imagenet").mkdir()
    write_image(photo(200, 256), tmp_path / "imagenet" / "a.png")
    loader.main([str(tmp_path), "--short-side", "128", "--epochs", "1", "--repeats", "1", "--workers", "0"])
    out = capsys.readouterr().out
    jpeg, _, _, ours, slower = map(float, re.findall(r"([\d.]+) kB", out))
    assert max(ours, slower) < 0.65 * jpeg and out.count("images/s") == 16


def test_features(tmp_path, monkeypatch, capsys):
    def network(images):
        features = F.avg_pool2d(images, 4).flatten(1)
        return networks.Response(features - 0.5, images.mean((2, 3)).argmax(1))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(networks.NETWORKS, "pooling", lambda: network)
    write_image(photo(64, 64), "a.png")
    features.main(
        [".", "--images", ".", "--networks", "pooling", "--against", "JPEG", "JPEG XL", "--plot", "a.pdf"]
    )
    out = capsys.readouterr().out
    assert float(re.search(r"JPEG +([-+\d.]+)%", out)[1]) < 0 and out.count("agreement 100.0%") == 3
    assert (tmp_path / "a.pdf").exists()


def test_measurements(tmp_path, capsys):
    (tmp_path / "measurements").mkdir()
    write_image(scan(), tmp_path / "measurements" / "scan.npy")
    measurements.main([str(tmp_path), "--repeats", "1"])
    assert len(re.findall(r"scan .* (?:SZ3|zstd) 0\.\d+; as int16", capsys.readouterr().out)) == 3
