import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.pictures import photo
from torchfractal import write_image


@pytest.mark.slow
def test_one_image(run, refused):
    write_image(photo(64, 64), "a.png")
    status, out, _ = run("compare a.png --effort 1 --bpp 1")
    results = json.loads(Path("comparison/results.json").read_text())
    assert status == 0
    assert list(results["bd_rate"]) == ["JPEG", "WebP", "JPEG 2000", "AVIF"]
    assert all(f"{rate:+.1f}%" in out for rate in results["bd_rate"].values())
    assert "subsample chroma" in out
    for name in ("curves", "crops", "partition"):
        with Image.open(f"comparison/{name}.png") as figure:
            assert np.asarray(figure.convert("L")).std() > 10
    assert "--force" in refused("compare a.png")


@pytest.mark.slow
def test_a_folder_goes_on_past_a_bad_file(run):
    Path("in/deep").mkdir(parents=True)
    Path("in/out").mkdir()
    write_image(photo(channels=1), "in/deep/grey.PNG")
    write_image(photo(channels=4), "in/alpha.png")
    for name in ("a-broken.png", ".hidden.png", "notes.txt", "out/curves.png"):
        Path("in", name).write_text("no image")
    status, out, err = run("compare in -o in/out --effort 1 --force --quiet")
    results = json.loads(Path("in/out/results.json").read_text())
    assert (status, out) == (1, "")
    assert list(results["images"]) == ["alpha.png", "deep/grey.PNG"]
    assert list(results["failed"]) == ["a-broken.png"]
    assert "skipped a-broken.png" in err and "alpha.png: skipped JPEG" in err


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "dtype"), [((1, 1), "uint8"), ((9, 20, 5), "uint16")])
def test_images_that_no_peer_takes(run, shape, dtype):
    np.save("odd.npy", np.random.default_rng(0).integers(256, size=shape, dtype=dtype))
    status, out, err = run("compare odd.npy --effort 1")
    assert status == 0
    assert "No BD-rate" in out and "skipped JPEG 2000" in err


def test_bad_arguments(refused):
    Path("empty").mkdir()
    assert "no images" in refused("compare empty")
    assert "does not exist" in refused("compare absent")
    assert "not a folder" in refused("compare photo.png -o photo.png/out")
    assert "abacus" in refused("compare . --device abacus")
    assert "positive" in refused("compare photo.png --bpp 0", status=2)
