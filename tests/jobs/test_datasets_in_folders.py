"""A dataset keeps its classes, masks, boxes and names through a job, or the job says what it lost."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.datasets import ImageFolder

import torchfractal
from experiments.masks import regions
from tests.palettes import facts, mask
from tests.pictures import photo
from torchfractal import decode, load, read_image, write_image
from torchfractal._support.ranks import Rank
from torchfractal.datasets import FractalFolder
from torchfractal.io.pillow import to_pil
from torchfractal.jobs.lock import locked
from torchfractal.jobs.names import DecodedNames, matches

ENCODE = "encode in -o out --effort 1 -j 1"


@pytest.fixture(autouse=True)
def dataset(workspace):
    for seed, name in enumerate(["in/ant/1.jpg", "in/cow/2.JPEG"]):
        Path(name).parent.mkdir(parents=True)
        write_image(photo(32, 48, seed=seed), name)


def report():
    lines = map(json.loads, Path("out/encode-report.jsonl").read_text().splitlines())
    return {line["source"]: line for line in lines}


def opened(path):
    return Image.open(io.BytesIO(Path(path).read_bytes()))


def files(folder):
    paths = (path for path in Path(folder).rglob("*") if path.is_file() and path.suffix != ".jsonl")
    return {path.relative_to(folder).as_posix() for path in paths}


@pytest.mark.skipif(os.name != "posix", reason="needs links")
def test_empty_and_linked_classes_keep_the_numbers(run):
    Path("elsewhere").mkdir()
    Path("in/ant/1.jpg").replace("elsewhere/1.jpg")
    Path("in/bee").symlink_to("../elsewhere")
    expected = ImageFolder("in", allow_empty=True)
    for name, target in {
        "in/cow/up": "..",
        "elsewhere/above": "..",
        "in/cow/self": "self",
        "in/cow/out": "../../out",
    }.items():
        Path(name).symlink_to(target)
    Path("out").mkdir()
    assert run(ENCODE).status == 0 and files("out") == {"bee/1.jpg.frac", "cow/2.JPEG.frac"}
    found = FractalFolder("out", allow_empty=True)
    assert (found.class_to_idx, found.targets) == (expected.class_to_idx, [1, 2])
    assert {name for name, line in report().items() if line["status"] == "left out"} == {
        "bee/above",
        "cow/up",
        "cow/self",
    }


def test_other_files_are_named_and_can_be_copied(run):
    for name in ("ant/3.HEIC", "boxes.json", ".hidden", "ant/1.jpg.frac"):
        Path("in", name).write_text(name)
    assert "4 left out" in run(ENCODE).out and report()["ant/3.HEIC"]["status"] == "left out"
    assert "0 done, 2 skipped, 0 failed, 2 copied, 2 left out" in run(f"{ENCODE} --copy-others").out
    assert Path("out/boxes.json").read_text() == "boxes.json" and load("out/ant/1.jpg.frac")
    assert "2 done, 2 skipped" in run(f"{ENCODE} --copy-others --quality 9").out
    run("decode out -o back --copy-others --format jpeg -j 1")
    assert files("back") == {"ant/1.jpg", "cow/2.JPEG", "ant/3.HEIC", "boxes.json"}


def test_kept_names_open_in_image_folder_and_come_back(run, refused):
    write_image(photo(32, 48, channels=4), "in/cow/3.png")
    run(f"{ENCODE} --keep-names")
    assert files("out") == files("in")
    image, label = ImageFolder("out")[1]
    assert label == 1 and np.array_equal(image, decode("out/cow/2.JPEG").permute(1, 2, 0))
    assert run("decode out -o back --format jpeg --quality 80 -j 1").err == ""
    assert {name: opened(f"back/{name}").format for name in files("back")} == {
        "ant/1.jpg": "JPEG",
        "cow/2.JPEG": "JPEG",
        "cow/3.png": "PNG",
    }
    assert "replace the inputs" in refused("encode in -o in --keep-names -f")


def test_arrays_of_annotations_are_copied_or_warned_of(run):
    np.save("in/points.npy", points := np.random.default_rng(0).random((17, 2), "f4"))
    assert "looks like a table" in run(ENCODE).err
    run(f"{ENCODE} --copy-others")
    assert np.array_equal(np.load("out/points.npy"), points)


def test_kept_names_never_share_an_output():
    sources = ["a.png", "a.png.frac", "b.jpg", "b.jpg.png"]
    outputs = DecodedNames().outputs(sources)
    assert len({name for source in sources for name in outputs[source]}) == 12


def test_a_format_is_kept_to_unless_it_would_lose_labels_or_alpha(run):
    Path("set").mkdir()
    torchfractal.encode(photo()).save("set/a.png.frac")
    torchfractal.encode(photo(channels=4)).save("set/b.frac")
    torchfractal.encode(mask(), labels=True).save("set/c.png.frac")
    torchfractal.encode(photo(), lossless=True).save("set/d.frac")
    status, _, err = run("decode set -o back --format jpeg -j 1")
    assert status == 0 and files("back") == {"a.png.jpg", "b.png", "c.png", "d.jpg"}
    assert "alpha channel, so it is written as .png" in err and "exact image" in err
    assert facts(opened("back/c.png")) == facts(mask())


def test_the_flags_of_a_single_decode(run, refused):
    torchfractal.encode(photo()).save("a.jpg.frac")
    torchfractal.encode(regions(32, 48), labels=True).save("mask.frac")
    assert (
        run("decode a.jpg.frac --format jpeg").status
        == run("decode a.jpg.frac -o low.jpg --quality 20").status
        == 0
    )
    assert Path("low.jpg").stat().st_size < Path("a.jpg").stat().st_size
    assert "would change these labels" in refused("decode mask.frac -o mask.jpg")
    assert "another format" in refused("decode a.jpg.frac -o b.png --format jpeg", status=2)
    assert "lossy format" in refused("decode a.jpg.frac --quality 50", status=2)
    assert "image format" in refused("decode a.jpg.frac --format frac", status=2)


@pytest.mark.parametrize("glob", ["masks", "masks/*", "*.png", "in/masks/*", "./MASKS/"])
def test_one_command_converts_images_and_masks(run, glob):
    Path("in/masks").mkdir()
    write_image(regions(32, 48) * 20, "in/masks/1.png")
    status, out, err = run(f"{ENCODE} --short-side 16 --labels {glob}")
    assert (status, err) == (0, "") and "1 image kept exactly as labels" in out
    assert torch.equal(decode("out/masks/1.png.frac"), regions(32, 48)[:, 1::2, 1::2] * 20)
    assert not load("out/ant/1.jpg.frac").labels
    assert report()["ant/1.jpg"]["source_size"] == [32, 48]


def test_a_glob_matches_whole_parts_of_a_path():
    assert matches("train/masks/a/1.png", "masks/a") and not matches("train/masks/1.png", "mask")


def test_a_glob_may_be_the_name_of_a_webdataset_field():
    assert matches("a.b/0001.Mask.png", "mask.png") and not matches("0001.no_mask.png", "mask.png")
    assert not matches("0001.png", "p*") and not matches("0001.mask.png", "png")


def test_the_holes_of_a_depth_map_are_not_filled_in_silence(run):
    depth = 500 + 20 * photo(64, 96)[:1].int()
    write_image(depth - 500 - (depth - 500).min(), "in/dark.png")
    depth[:, 10:20, 30:50] = 0
    write_image(depth, "in/depth.png")
    run(ENCODE)
    assert "missing values" in report()["depth.png"]["warnings"][0] and not report()["dark.png"]["warnings"]
    for remedy in ("--nodata 0", "--labels depth.png"):
        assert "missing values" not in run(f"{ENCODE} {remedy}").err
        assert torch.equal(decode("out/depth.png.frac").int() == 0, depth == 0)


@pytest.mark.parametrize("dtype", [np.uint16, np.int16, np.int32])
@pytest.mark.parametrize("farthest", [5600, 32767])
def test_one_depth_map_is_warned_of_whatever_its_range(run, dtype, farthest):
    depth = (300 + 20 * photo(64, 96)[0].int()).numpy().astype(dtype)
    depth[10:20, 30:50], depth[:3] = 0, farthest
    np.save("depth.npy", depth)
    assert "missing values" in run("encode depth.npy").err
    assert "missing values" not in run("encode depth.npy --labels depth.npy --force").err


def test_one_mask_is_warned_of_but_not_a_dark_picture_of_16_bits(run):
    write_image(regions(64, 96) * 20, "mask.png")
    assert "looks like a mask" in run("encode mask.png --short-side 32").err
    dark = photo(64, 96)[:1].int() // 4
    write_image(257 * (dark - dark.min()), "dark.png")
    assert "warning" not in run("encode dark.png").err


def test_point_clouds_are_copied(run):
    Path("in/radar.pcd").write_bytes(cloud := b"# .PCD v0.7 - Point Cloud Data file format\n")
    write_image(photo(32, 48), "in/camera.jpg")
    assert run(f"{ENCODE} --copy-others").status == 0 and Path("out/radar.pcd").read_bytes() == cloud


def test_a_mask_in_an_array_comes_back_as_it_was(run):
    np.save("in/mask.npy", classes := regions(32, 48)[0].long().numpy())
    run(f"{ENCODE} --labels mask.npy")
    run("decode out -o back -j 1")
    restored = np.load("back/mask.npy")
    assert restored.dtype == classes.dtype and np.array_equal(restored, classes)


@pytest.mark.parametrize("source", ["packed", "packed/0.tar.gz"])
def test_compressed_shards_are_told_to_be_decompressed(run, source):
    Path("packed").mkdir()
    Path("packed/0.tar.gz").touch()
    for command in (f"encode {source} -o out", f"decode {source} -o out", f"predict {source}"):
        outcome = run(command)
        assert outcome.status == 1 and "decompress it" in outcome.err, command
    with pytest.raises(ValueError, match="decompress it"):
        torchfractal.compare(source, torch.nn.Flatten())


def test_a_mask_that_no_glob_names_is_not_changed_in_silence(run):
    for number in range(7):
        write_image(regions(64, 96, seed=number) * 20, f"in/{number}.png")
    err = run(f"{ENCODE} --short-side 20 --labels masks").err
    assert "--labels masks matches no image" in err and "2 more images" in err
    assert err.count("looks like a mask") == 6 and "name it with --labels" in report()["6.png"]["warnings"][0]


def test_turned_photographs_are_counted_and_can_be_left(run):
    tags = Image.Exif()
    tags[274] = 6
    to_pil(photo(32, 48)).save("in/ant/1.jpg", exif=tags)
    _, out, err = run(f"{ENCODE} --short-side 40")
    assert "1 image turned upright" in out and "--no-rotate" in err
    assert load("out/ant/1.jpg.frac").shape == (3, 48, 32) and report()["ant/1.jpg"]["source_size"] == [
        48,
        32,
    ]
    _, out, err = run(f"{ENCODE} --no-rotate --metadata")
    assert "turned" not in out + err and report()["ant/1.jpg"]["orientation"] == 6
    with Image.open("out/ant/1.jpg.frac") as image:
        assert image.size == (48, 32) and image.getexif()[274] == 1


def test_a_truncated_jpeg_needs_the_flag_that_its_error_names(run):
    whole = read_image("in/ant/1.jpg")
    Path("in/ant/1.jpg").write_bytes(Path("in/ant/1.jpg").read_bytes()[:-2])
    assert "--allow-truncated" in run(ENCODE).err
    status, out, err = run(f"{ENCODE} --allow-truncated")
    assert status == 0 and "1 done, 1 skipped" in out and "1.jpg is truncated" in err
    assert torchfractal.psnr(decode("out/ant/1.jpg.frac"), whole) > 30
    assert "labels are missing" in run(f"{ENCODE} --allow-truncated --labels ant").err


@pytest.mark.slow
def test_a_second_job_is_refused_but_another_rank_is_not():
    def status(**variables):
        command = [sys.executable, "-m", "torchfractal", *ENCODE.split()]
        return subprocess.run(
            command, env=os.environ | variables, capture_output=True, text=True, check=False
        )

    with locked(Path("out"), Rank(0, 2, 0, 2)):
        for second in (status(), status(RANK="0", WORLD_SIZE="3")):
            assert second.returncode == 1 and "another job is writing to out" in second.stderr
        assert status(RANK="1", WORLD_SIZE="2").returncode == 0
    assert not list(Path("out").glob(".*"))


def test_a_report_that_cannot_be_written_is_named(run, monkeypatch):
    def full(path, mode="r", *args, real=Path.open, **options):
        if path.suffix == ".jsonl" and mode == "ab":
            raise OSError(28, "No space left on device")
        return real(path, mode, *args, **options)

    monkeypatch.setattr(Path, "open", full)
    status, _, err = run(ENCODE)
    assert status == 1 and f"cannot write the report {Path('out/encode-report.jsonl')}: No space" in err


def test_the_limit_on_pixels_holds_for_arrays(refused):
    np.save("a.npy", np.zeros((40, 50), "u1"))
    assert "--max-pixels" in refused("encode a.npy --max-pixels 1000")


@pytest.mark.slow
def test_a_spawned_worker_reads_kept_names_without_importing_the_package(run):
    run(f"{ENCODE} --keep-names")
    script = (
        "import multiprocessing, torchfractal; from PIL import Image\n"
        "with multiprocessing.get_context('spawn').Pool(1) as pool:\n"
        '    print(pool.apply(eval, [\'__import__("PIL.Image").Image.open("out/ant/1.jpg").size\']))'
    )
    found = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120, check=True
    )
    assert found.stdout == "(48, 32)\n"
