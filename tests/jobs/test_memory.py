import os
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import tifffile
from PIL import Image

from torchfractal import encode, methods
from torchfractal.images.view import check_view
from torchfractal.jobs import workers
from torchfractal.jobs.coders import Decoder, Encoder
from torchfractal.jobs.memory import available_memory, needed_memory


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


def test_the_need_follows_the_header_and_not_the_size_of_the_file(tmp_path):
    Image.new("L", (3000, 3000)).save(tmp_path / "flat.png")
    tifffile.imwrite(tmp_path / "flat.tif", np.zeros((3000, 3000), "f4"), compression="zlib")
    (tmp_path / "bad.png").write_text("no image")
    encoder = Encoder(methods.Adaptive(), {}, False, None, None, None)
    png, tiff, bad = (encoder.memory(tmp_path / name) for name in ("flat.png", "flat.tif", "bad.png"))
    assert (png, tiff) == (needed_memory(9e6), needed_memory(36e6)) and bad < needed_memory(1000)

    encode(np.zeros((40, 50), "u1")).save(tmp_path / "a.frac")
    plain, large = (Decoder(check_view(None, scale, None), None, None, None) for scale in (1, 100))
    assert large.memory(tmp_path / "a.frac") > needed_memory(2e7) > plain.memory(tmp_path / "a.frac")
    assert plain.memory(tmp_path / "bad.png") == needed_memory(0)


def process_of(_):
    return os.getpid()


@pytest.mark.slow
@pytest.mark.parametrize(("share", "processes"), [(0.3, 3), (0.5, 2), (0.6, 1), (7, 1)])
def test_no_more_workers_start_than_memory_holds(share, processes):
    results = workers.in_workers(process_of, range(4), 3, lambda _: share)
    assert len({process for _, process in results}) == processes
