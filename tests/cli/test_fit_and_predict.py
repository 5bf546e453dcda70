import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import torchfractal
from tests.pictures import photo, text
from torchfractal import methods, nn


@pytest.fixture(autouse=True)
def photos(workspace):
    Path("photos").mkdir()
    for seed in range(5):
        torchfractal.write_image(photo(32, 32, channels=1, seed=seed) // (1 + seed), f"photos/{seed}.png")


def test_a_fitted_predictor_is_the_librarys_and_predict_uses_it(run, refused):
    status, out, _ = run("fit predictor photos -o p.json --block 4 --seed 3 --holdout 0.4")
    method = methods.Jacquin(block=4)
    fit = torchfractal.fit_predictor("photos", method, seed=3, holdout=0.4)
    assert (status, Path("p.plot.png").exists()) == (0, True)
    assert f"{fit.mean_deviation:.2f} dB" in out
    facts = json.loads(run("predict photo.png --block 4 --predictor p.json --estimator full --json").out)
    assert facts["psnr"] == torchfractal.predict_psnr("photo.png", method, "full", predictor=fit.model).psnr
    facts = json.loads(run("predict photo.png --block 4 --predictor p.json --estimator two-pass --json").out)
    two_pass = torchfractal.predict_psnr("photo.png", method, "two-pass", predictor=fit.model)
    assert (facts["psnr"], facts["estimator"]) == (two_pass.psnr, "two-pass")
    assert "--force" in refused("fit predictor photos -o p.json")
    assert "not a quantizer" in refused("encode photo.png --quantizer p.json")


def test_a_fitted_quantizer_travels_in_the_file(run, refused):
    status, out, _ = run("fit quantizer photos --epochs 1")
    assert (status, "held-out PSNR" in out, Path("quantizer.plot.png").exists()) == (0, True, True)
    assert run("encode photo.png --quantizer quantizer.json").status == 0
    model = torchfractal.load_model("quantizer.json")
    assert isinstance(model, nn.RotatedQuantizer)
    assert torchfractal.load("photo.frac").method == methods.Jacquin(quantizer=model)
    assert run("predict photo.png --quantizer quantizer.json").status == 0
    assert "not a predictor" in refused("predict photo.png --predictor quantizer.json")


def test_a_plot_in_the_folder_is_not_fitted_on(run):
    line = "fit predictor photos -o photos/p.json --method jacquin -qf"
    assert run(line) == (0, "", "")
    first = Path("photos/p.json").read_bytes()
    assert run(line).status == 0
    assert Path("photos/p.json").read_bytes() == first


def test_predict_goes_on_after_a_bad_file(run):
    Path("photos/1.png").write_text("no image")
    status, out, err = run("predict photos --method jacquin")
    assert (status, out.count(" dB ("), err.count("1.png")) == (1, 4, 1)


def test_a_prediction_follows_the_short_side(run):
    torchfractal.write_image(photo(192, 256), "large.png")
    predicted = json.loads(run("predict large.png --short-side 96 --json").out)["bytes"]
    assert predicted == pytest.approx(
        len(torchfractal.encode("large.png", short_side=96).to_bytes()), rel=0.2
    )


def test_a_folder_ends_with_its_total_unless_in_json(run):
    objects = [json.loads(line) for line in run("predict photos --quality 50 --json").out.splitlines()]
    *lines, total = run("predict photos --quality 50").out.splitlines()
    size, mean = sum(entry["bytes"] for entry in objects), sum(entry["psnr"] for entry in objects) / 5
    assert len(objects) == len(lines) == 5
    sources = sum(Path(entry["file"]).stat().st_size for entry in objects)
    share = f"{size / sources:.0%} of the sources' {sources:,}"
    assert total == f"Total: 5 images, about {size:,} bytes, {share}, mean PSNR {mean:.2f} dB"
    real = sum(len(torchfractal.encode(entry["file"], quality=50).to_bytes()) for entry in objects)
    assert size == pytest.approx(real, rel=0.15)
    torchfractal.write_image(text(32, 32), "photos/text.png")
    assert run("predict photos --quality 50").out.endswith(f"{mean:.2f} dB, not counting 1 coded exactly\n")
    assert "bytes" not in run("predict photos --method jacquin").out
    assert "Total" not in run("predict photos/0.png").out


@pytest.mark.parametrize(("flags", "measured"), [("", True), ("--estimator full", False)])
def test_predict_says_when_it_has_measured(run, flags, measured):
    torchfractal.write_image(photo(9, 40), "tiny.png")
    facts = json.loads(run(f"predict tiny.png --json {flags}").out)
    assert (facts["estimator"], facts["measured"]) == ("full", measured)
    assert run(f"predict tiny.png {flags}").out.endswith(", measured by decoding\n") is measured


@pytest.mark.parametrize(("floor", "meets"), [(10, True), (90, False)])
def test_at_least(run, floor, meets):
    assert json.loads(run(f"predict photos/0.png --at-least {floor} --json").out)["meets"] is meets


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("fit", 2, "MODEL"),
        ("fit predictor photo.png", 1, "needs a folder"),
        ("fit predictor nowhere", 1, "does not exist"),
        ("fit predictor photos --holdout 1", 2, "share"),
        ("fit predictor photos --block 4 --quality 50", 2, "--quality belongs"),
        ("fit quantizer photos --quantizer mean-scale", 2, "nothing to fit"),
        ("fit quantizer photos --method adaptive", 2, "jacquin"),
        ("predict photo.png --predictor photo.png", 1, "not a model"),
        ("predict photos --device toaster", 1, "toaster"),
        ("encode photo.png --quantizer missing.json", 1, "missing.json"),
    ],
)
def test_refusals(refused, line, status, words):
    assert words in refused(line, status)


GROUP_SCRIPT = """
import weakref
import torch.distributed as dist
from torchfractal.cli.fit import in_process_group

with in_process_group(None):
    import torch.distributed.nn  # as an optimiser does
    group = weakref.ref(dist.group.WORLD)
assert group() is None
"""


@pytest.mark.slow
def test_the_process_group_and_its_threads_end_before_the_process():
    alone = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0", "RANK": "0", "WORLD_SIZE": "1"}
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    command, environment = [sys.executable, "-c", GROUP_SCRIPT], os.environ | alone | loopback
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
