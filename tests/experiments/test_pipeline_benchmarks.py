"""The benchmarks of datasets and measurements run to their last lines on tiny images."""

import re

import pytest
import torch
from PIL import Image

from experiments import networks
from experiments.benchmarks import (
    batches,
    features,
    loader,
    loading_curves,
    measurements,
    savings,
    shards,
    training,
)
from tests.pictures import photo
from tests.rasters import scan
from torchfractal import write_image
from torchfractal.comparison.features import centre_transform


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
    assert max(ours, slower) < 0.65 * jpeg and out.count("images/s") == 22


def test_loading_curves(tmp_path, capsys):
    (tmp_path / "imagenet").mkdir()
    write_image(photo(200, 256), tmp_path / "imagenet" / "a.png")
    loading_curves.main([str(tmp_path), "--repeats", "1", "--plot", str(tmp_path / "loading.png")])
    sizes = dict(re.findall(r"(\w+ +at \d+): +([\d.]+) kB", capsys.readouterr().out))
    assert len(sizes) == 14 and float(sizes["torchfractal at 75"]) < float(sizes["JPEG         at 90"])
    with Image.open(tmp_path / "loading.png") as figure:
        assert figure.size == (864, 432)


def test_features(tmp_path, monkeypatch, capsys):
    nn = torch.nn
    network = nn.Sequential(nn.AvgPool2d(4), nn.Flatten(), nn.Linear(3 * 56 * 56, 2)), centre_transform()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(networks.NETWORKS, "pooling", lambda: network)
    write_image(photo(64, 64), "a.png")
    features.main(
        [
            ".",
            "--images",
            ".",
            "--networks",
            "pooling",
            "--against",
            "JPEG",
            "JPEG XL",
            "--plot",
            "curves.png",
        ]
    )
    out = capsys.readouterr().out
    assert float(re.search(r"JPEG +([-+\d.]+)%", out)[1]) < 0 and out.count("agreement 100.0%") == 3
    assert (tmp_path / "curves.png").exists()


def test_measurements(tmp_path, capsys):
    (tmp_path / "measurements").mkdir()
    write_image(scan(), tmp_path / "measurements" / "scan.npy")
    measurements.main([str(tmp_path), "--repeats", "1"])
    assert len(re.findall(r"scan .* (?:SZ3|zstd) 0\.\d+; as int16", capsys.readouterr().out)) == 3


def test_savings(tmp_path, capsys):
    (tmp_path / "imagenet").mkdir()
    write_image(photo(64, 96), tmp_path / "imagenet" / "a.jpg")
    savings.main([str(tmp_path)])
    shares = list(map(int, re.findall(r"(\d+)% at full size", capsys.readouterr().out)))
    assert len(shares) == 5 and shares[1] < shares[4]


def test_training(tmp_path, monkeypatch, capsys):
    def network(classes):
        nn = torch.nn
        return nn.Sequential(nn.Conv2d(3, 4, 3), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4, classes))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(training, "network", network)
    for seed, folder in enumerate(["train/a", "train/b", "test/a", "test/b"]):
        (tmp_path / "flowers" / folder).mkdir(parents=True)
        write_image(photo(seed=seed), f"flowers/{folder}/1.jpg")
    training.main([".", "--seeds", "2", "--epochs", "5", "--side", "14", "--jobs", "1"])
    out = capsys.readouterr().out
    assert out.count("accuracy") == out.count("loss") == 4 and out.count("±") == 14
    assert training.interval([1, 2, 3], ".2f") == "2.00 ± 2.48"


@pytest.mark.slow
def test_shards(tmp_path):
    (tmp_path / "imagenet").mkdir()
    write_image(photo(), tmp_path / "imagenet" / "a.jpg")
    shards.write_parquet(
        shard := tmp_path / "a.parquet", shards.files_of([tmp_path / "imagenet" / "a.jpg"], 3)
    )
    peak, _ = shards.converted(shard)
    assert peak > 10**8 and (tmp_path / "out" / "a.parquet").stat().st_size < shard.stat().st_size
