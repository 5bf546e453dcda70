"""Each benchmark runs to its last line on tiny generated images."""

import os
import re
from pathlib import Path
from types import SimpleNamespace

import pytest
from PIL import Image

from experiments import timing
from experiments.accelerator import requests
from experiments.benchmarks import (
    compression,
    enlargement,
    graphics,
    kodak,
    launches,
    perceptual,
    prediction,
    scaling,
    speed,
)
from tests.pictures import photo, screenshot
from tests.tiling import small_tiles
from torchfractal import write_image


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("kodak").mkdir()
    Path("classic").mkdir()
    write_image(photo(48, 64), "kodak/a.png")
    write_image(photo(96, 96, channels=1), "classic/lena.png")


def test_compression(capsys):
    write_image(photo(96, 96, channels=1, seed=1), "classic/peppers.png")
    compression.main([".", "--jobs", "1", "--plot", "plot.png"])
    out = capsys.readouterr().out
    assert len(re.findall(r"against JPEG 2000 +[-+]\d", out)) == 3
    assert out.count("against fractal=False") == 2 and "Lena: " in out
    assert "fiasco-z2 does not reach 0.5 bpp on peppers" in out and "barbara.png is missing" in out
    assert len(re.findall(r"lena +0\.\d+ bpp", out)) == 4 + 4 + 2
    with Image.open("plot.png") as plot:
        assert plot.width > 2 * plot.height


@pytest.mark.parametrize("codec", ["fiasco-z2", "mars-best"])
def test_the_recorded_curves_come_with_the_project(codec):
    curves = compression.recorded_curves(codec)
    assert sorted(curves) == ["baboon", "barbara", "boat", "lena", "peppers"]
    assert all(curve[0].bpp < 0.25 < curve[-1].bpp for curve in curves.values())


def test_the_peers_curves_are_cached(monkeypatch):
    first = kodak.peer_curves(Path("kodak/a.png"), luma=True)
    assert kodak.peer_curves(Path("kodak/a.png"), luma=False) != first
    monkeypatch.delattr(kodak, "peer_curve")
    assert kodak.peer_curves(Path("kodak/a.png"), luma=True) == first


def test_speed(capsys):
    speed.main([".", "--repeats", "1"])
    out = capsys.readouterr().out
    assert re.findall(r"[\d.]+× (\w+), at worst", out) == [
        *["AVIF"] * 2,
        *["WEBP"] * 2,
        "AVIF",
        "AVIF",
        "WEBP",
        "AVIF",
        "AVIF",
    ]


@pytest.mark.slow
def test_speed_gives_its_work_to_the_device_and_the_peers_theirs_to_the_cpu(monkeypatch):
    def report(title, images, repeats, device):
        for jobs in images:
            *ours, peer = jobs
            for name, job in jobs.items():
                before = requests["launches"]
                job()
                assert (requests["launches"] > before) == (name in ours), name
        peers.append(peer)

    peers = []
    write_image(photo(16, 16), "kodak/a.png")
    monkeypatch.setattr(speed, "report", report)
    monkeypatch.setattr(speed, "nearest_rate", lambda *_: 50)
    speed.main([".", "--device", "simulated"])
    assert len(peers) == 6


def test_speed_refuses_an_absent_device(capsys):
    with pytest.raises(SystemExit):
        speed.main([".", "--device", "cuda:99"])
    assert "cuda:99" in capsys.readouterr().err


def test_the_clock_is_read_only_once_the_device_has_finished(monkeypatch):
    events = []
    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: events.append("clock") or 0))
    timing.best_times({"job": lambda: events.append("job")}, 1, lambda: events.append("wait"))
    assert events == ["wait", "clock", "job", "wait", "clock"]


def test_launches_do_not_grow_with_the_batch(capsys):
    for count in ("8", "2"):  # The first may also pay for the constant tables.
        launches.main([".", "--count", count, "--side", "32"])
    many, few = (int(n.replace(",", "")) for n in re.findall(r"Encode: (\S+)", capsys.readouterr().out))
    assert 0 < many < 1.5 * few


def test_scaling(capsys, monkeypatch):
    assert scaling.in_fresh_process(os.getpid) != os.getpid()
    monkeypatch.setattr(scaling, "in_fresh_process", lambda job, *arguments: job(*arguments))
    monkeypatch.setattr(scaling.torch, "set_num_threads", lambda _: None)
    with small_tiles():
        scaling.main([".", "--repeats", "0", "--megapixels", "0.01"])
    out = capsys.readouterr().out
    assert out.count("peak") == 4 and "against no tiles +" in out


def test_enlargement(capsys):
    enlargement.main(["."])
    gains = [float(gain) for gain in re.findall(r"scale=2 ([-+\d.]+),", capsys.readouterr().out)]
    assert len(gains) == len(enlargement.REDUCTIONS) and all(abs(gain) < 3 for gain in gains)


@pytest.mark.parametrize(
    ("gains", "hold"), [((0.2, 0.7, 0.7), True), ((0.1, 0.9, 0.9), False), ((0.4, 0.5, 0.5), False)]
)
def test_the_floors_of_enlargement(gains, hold):
    assert enlargement.floors_hold([enlargement.Result(gain, 0.2, 1, 1) for gain in gains]) == hold


def test_graphics(capsys):
    Path("screens").mkdir()
    write_image(screenshot(48, 96), "screens/a.png")
    graphics.main([".", "--repeats", "1"])
    out = capsys.readouterr().out
    assert float(re.search(r"lossy file is ([\d.]+)×", out)[1]) <= 1.02
    assert len(re.findall(r"lossless: [\d.]+× (PNG|WEBP)", out)) == 4
    assert "0 of 1 Kodak images are taken for graphics" in out


def test_prediction(capsys):
    prediction.main(["."])
    out = capsys.readouterr().out
    assert out.count("PSNR off by 0.") == 3 and out.count("× one encoding") == 3


def test_ms_ssim_ranks_damage():
    image = photo(176, 176)
    scores = [perceptual.ms_ssim(image, image // step * step) for step in (64, 16, 4, 1)]
    assert scores == sorted(set(scores)) and scores[-1] > 60
