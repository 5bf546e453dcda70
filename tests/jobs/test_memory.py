import os
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import tifffile
import torch

from tests.tiling import small_tiles
from torchfractal import encode, methods, write_image
from torchfractal.images.view import check_view
from torchfractal.jobs import workers
from torchfractal.jobs.decoder import Decoder
from torchfractal.jobs.encoder import Encoder
from torchfractal.jobs.memory import available_memory

WORKER = 300 * 2**20  # bytes that a worker needs for any file


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(str(text))


def second_version(folder, limit, used):
    names = "memory.max", "memory.current", "memory.stat"
    return {
        f"sys/fs/cgroup/{folder}/{name}": text
        for name, text in zip(names, (limit, used, "anon 1\ninactive_file 50"), strict=True)
    }


@pytest.mark.parametrize(
    ("files", "left"),
    [
        ({}, 9000),
        ({"proc/self/cgroup": "0::/"} | second_version("", "max", 300), 9000),
        ({"proc/self/cgroup": "0::/"} | second_version("", 1000, 300), 750),
        (
            {"proc/self/cgroup": "0::/pod/job"}
            | second_version("pod/job", "max", 5)
            | second_version("pod", 500, 100),
            450,
        ),
        (
            {
                "proc/self/cgroup": "5:cpu:/docker/1\n4:memory:/docker/1",
                "sys/fs/cgroup/memory/memory.limit_in_bytes": 2000,
                "sys/fs/cgroup/memory/memory.usage_in_bytes": 800,
                "sys/fs/cgroup/memory/memory.stat": "total_inactive_file 100",
            },
            1300,
        ),
    ],
)
def test_a_containers_limit_counts(tmp_path, monkeypatch, files, left):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=9000))
    write(tmp_path, files)
    assert available_memory(tmp_path) == left


def save_flat(path, channels, dtype, height, width):
    """A file that is far smaller than its samples."""
    samples = np.zeros((height, width, channels), dtype)
    if path.suffix == ".tif":
        tifffile.imwrite(path, samples.squeeze(), compression="zlib")
    else:
        write_image(torch.from_numpy(samples).permute(2, 0, 1), path)


def encoder(method="adaptive", short_side=None):
    return Encoder(methods.resolve(method), {}, False, short_side, None, None)


def decoder(crop=None, scale=1, size=None):
    return Decoder(check_view(crop, scale, size), None, None, None)


# Beside the worker itself, encoding takes five copies of the samples, and without tiles 45 bytes for each.
@pytest.mark.parametrize(
    ("name", "image", "options", "needed"),
    [
        ("a.png", (3, "u1", 100, 200), {}, 300_000 + 2_700_000),
        ("a.png", (3, "u2", 100, 200), {}, 600_000 + 2_700_000),
        ("a.png", (1, "u1", 3000, 3000), {}, 45_000_000),
        ("a.tif", (1, "f4", 3000, 3000), {}, 180_000_000),
        ("a.png", (1, "u1", 3000, 3000), {"method": "jacquin"}, 45_000_000 + 405_000_000),
        ("a.png", (1, "u1", 2000, 4000), {"short_side": 500}, 40_000_000 + 22_500_000),
    ],
    ids=["whole", "16-bit", "tiled", "tiled floats", "a coder without tiles", "reduced"],
)
def test_an_encoders_need_follows_the_header_and_not_the_files_size(tmp_path, name, image, options, needed):
    save_flat(tmp_path / name, *image)
    assert encoder(**options).memory(tmp_path / name) == WORKER + needed


# Decoding takes five copies of the output, as float32 if it is resized, and 20 bytes for each coded sample.
@pytest.mark.parametrize(
    ("view", "needed"),
    [
        ({}, 30_000 + 120_000),
        ({"crop": (0, 0, 10, 20)}, 3_000 + 120_000),
        ({"scale": 100}, 1_200_000_000 + 120_000),
        ({"size": (10, 20)}, 12_000 + 120_000),
    ],
    ids=["whole", "crop", "scale", "size"],
)
def test_a_decoders_need_follows_the_view(tmp_path, view, needed):
    encode(np.zeros((40, 50, 3), "u1")).save(tmp_path / "a.frac")
    assert decoder(**view).memory(tmp_path / "a.frac") == WORKER + needed


def test_decoding_tiles_needs_room_for_the_output_only(tmp_path):
    with small_tiles():
        encode(np.zeros((100, 200), "u1")).save(tmp_path / "a.frac")
    assert decoder().memory(tmp_path / "a.frac") == WORKER + 100_000


def test_a_bad_file_needs_next_to_nothing(tmp_path):
    (bad := tmp_path / "bad.png").write_text("no image")
    assert WORKER <= encoder().memory(bad) < WORKER + 1000
    assert decoder().memory(bad) == WORKER


def process_of(_):
    return os.getpid()


@pytest.mark.slow
@pytest.mark.parametrize(("share", "processes"), [(0.3, 3), (0.5, 2), (0.6, 1), (7, 1)])
def test_no_more_workers_start_than_memory_holds(share, processes):
    with closing(workers.Workers(process_of, 3, lambda _: share)) as pool:
        assert len({process for _, process in pool.unordered(range(4))}) == processes
