"""Rasters through the command line: they come back as they were, or the file fails."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import torchfractal
from tests.rasters import depth_map, raster, same, scan


@pytest.mark.parametrize("flag", ["--lossless", "--max-error 0"])
@pytest.mark.parametrize(
    ("dtype", "bands"), [("u2", 13), ("u1", 4), ("i1", 1), ("f4", 2), ("f8", 1), ("i4", 3)]
)
def test_a_tiff_comes_back_whole(run, flag, dtype, bands):
    samples = raster(dtype, bands)
    planar = "separate" if bands > 1 else None
    tifffile.imwrite("bands.tif", samples.squeeze(), photometric="minisblack", planarconfig=planar)
    assert run(f"encode bands.tif {flag}").status == 0
    for name in ("back.tiff", "back.npy"):
        assert run(f"decode bands.frac -o {name}").status == 0
    assert same(np.load("back.npy"), samples.transpose(1, 2, 0))
    assert same(torchfractal.read_image("back.tiff"), samples)


@pytest.mark.parametrize("flag", ["--lossless", "--max-error 1"])
def test_a_stack_fails_with_a_remedy(refused, flag):
    tifffile.imwrite("stack.tif", raster("u2", 5), imagej=True, metadata={"axes": "ZYX"})
    error = refused(f"encode stack.tif {flag}")
    assert "5 frames" in error and "zarr" in error and "damaged" not in error


def test_a_folder_job_fails_only_what_it_cannot_keep(run):
    Path("in").mkdir()
    frames = [Image.new("L", (8, 8), level) for level in (0, 200)]
    frames[0].save("in/film.gif", save_all=True, append_images=frames[1:])
    tifffile.imwrite("in/depth.tif", depth_map()[0].numpy())
    outcome = run("encode in -o out --max-error 0.005 -j 1")
    assert outcome.status == 1 and "1 done, 0 skipped, 1 failed" in outcome.out
    assert "2 frames" in outcome.err
    assert run("decode out -o back -j 1").status == 0
    assert np.abs(tifffile.imread("back/depth.tif.tiff") - depth_map()[0].numpy()).max() <= 0.005
    assert "1 failed" in run("encode in -o out --max-error 0 -j 1").out
    assert same(torchfractal.decode("out/depth.tif.frac"), depth_map())


def test_info_gives_the_dtype_the_error_and_signed_windows(run):
    torchfractal.encode(depth_map(), max_error=0.005).save("depth.frac")
    torchfractal.encode(scan()).save("scan.frac")
    depth, ct = (json.loads(run(f"info {name}.frac --json").out) for name in ("depth", "scan"))
    assert (depth["dtype"], depth["max_error"], depth["exact"]) == ("float32", 0.005, 0)
    assert (ct["dtype"], ct["max_error"], ct["windows"]) == ("int16", None, [[scan().min(), scan().max()]])


def test_floats_beyond_one_are_pointed_to_the_flags(refused):
    np.save("depth.npy", depth_map()[0].numpy() * 9)
    assert "--max-error or --lossless" in refused("encode depth.npy")


def test_a_picture_format_refuses_measurements(refused):
    torchfractal.encode(depth_map() / 2, lossless=True).save("depth.frac")
    assert refused("decode depth.frac -o depth.png").endswith("use .tiff or .npy\n")


def test_a_short_side_keeps_no_data_apart(run):
    samples = depth_map()[0].numpy().copy()
    samples[:48] = -9999
    tifffile.imwrite("depth.tif", samples)
    run("encode depth.tif --lossless --short-side 24")
    small = torchfractal.decode("depth.frac")[0]
    assert (small[:12] == -9999).all() and small[12:].min() > 0.4


@pytest.mark.parametrize("flags", ["-1", "nan", "1 --quality 5", "0 --method jacquin"])
def test_a_bad_error_is_a_usage_error(refused, flags):
    assert "--max-error" in refused(f"encode photo.png --max-error {flags}", 2)
