from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchfractal
from torchfractal.cli import demo
from torchfractal.kernels import loading


@pytest.mark.slow
def test_the_sample_photograph_and_then_a_second_run(run):
    assert run("demo").status == 0
    assert torchfractal.load("demo/encoded.frac").shape == (3, 600, 512)

    status, out, _ = run("demo photo.png")
    decoded = torchfractal.decode("demo/encoded.frac")
    assert status == 0
    assert torch.equal(torchfractal.read_image("demo/decoded.png"), decoded)
    assert f"{float(torchfractal.psnr(torchfractal.read_image('photo.png'), decoded)):.2f} dB" in out
    assert f"{Path('demo/encoded.frac').stat().st_size:,} bytes" in out


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((1, 1), np.uint8), ((20, 9), np.uint16), ((2, 2100, 2), np.uint8), ((17, 19, 4), np.uint8)],
)
@pytest.mark.slow
def test_unusual_images(run, shape, dtype):
    pixels = np.random.default_rng(0).integers(np.iinfo(dtype).max, size=shape, dtype=dtype)
    Image.fromarray(pixels).save("odd.png")
    assert run("demo odd.png -o new/folder --quiet") == (0, "", "")
    with Image.open("new/folder/decoded.png") as decoded, Image.open("new/folder/figure.png") as figure:
        assert (np.asarray(decoded).shape, np.asarray(decoded).dtype) == (shape, dtype)
        assert np.asarray(figure).std() > 0


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--method jacquin", {"method": "jacquin"}),
        ("--quality 20", {"quality": 20}),
        ("--lossless", {"lossless": True}),
    ],
)
def test_the_flags_of_encode_apply(run, flags, options):
    assert run(f"demo photo.png {flags}").status == 0
    assert Path("demo/encoded.frac").read_bytes() == torchfractal.encode("photo.png", **options).to_bytes()


def test_a_named_folder_and_the_input_are_protected(refused):
    Path("demo").mkdir()
    Path("demo/decoded.png").write_bytes(Path("photo.png").read_bytes())
    assert "--force" in refused("demo photo.png -o demo")
    assert "is the input" in refused("demo demo/decoded.png")


def test_too_many_channels_leave_no_folder(refused):
    np.save("bands.npy", np.zeros((20, 20, 5), np.uint8))
    assert "at most 4 channels" in refused("demo bands.npy")


@pytest.mark.parametrize(
    ("dtype", "sample", "flags"),
    [
        ("int16", -1000, ""),
        ("int16", -1000, "--lossless"),
        ("int32", 70000, ""),
        ("float32", 8, ""),
        ("float32", np.nan, "--lossless"),
        ("float64", 0.123, "--lossless"),
    ],
)
def test_measurements_are_refused(refused, dtype, sample, flags):
    np.save("scan.npy", np.full((20, 20), sample, dtype))
    assert f"got measurements in {dtype}; use 'encode'" in refused(f"demo scan.npy {flags}")


def test_a_bound_on_the_error_is_refused(refused):
    assert "use 'encode'" in refused("demo photo.png --max-error 1", 2)


def test_a_run_that_compiles_is_its_own_step_and_is_not_the_timed_one(run, monkeypatch):
    encode, clock = torchfractal.encode, [0]
    torchfractal.decode(encode("photo.png", "jacquin"))
    monkeypatch.setattr(demo, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(loading, "misses", [])

    def slow_at_first(*arguments, **options):
        clock[0] += 2 if loading.misses else 40
        loading.misses[:] = ["a kernel"]
        return encode(*arguments, **options)

    monkeypatch.setattr(torchfractal, "encode", slow_at_first)
    first, second = (run("demo photo.png --method jacquin").out for _ in range(2))
    assert first.startswith("Compiled in 40 s")
    assert "2.00 s to encode" in first
    assert first.splitlines()[1:] == second.splitlines()
