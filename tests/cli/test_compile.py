import os
import stat

import pytest

from torchfractal.kernels import processors
from torchfractal.methods.julia import dictionary


@pytest.fixture(autouse=True)
def only_small_kernels(small, monkeypatch):
    small.start(), small.record()
    monkeypatch.setattr(dictionary, "julia_dictionary", (small.cache / "julia-0.bin").touch)


@pytest.mark.slow
def test_the_cache_serves_other_users_and_other_processors(run, small, monkeypatch, request):
    before = os.umask(0o077)
    request.addfinalizer(lambda: os.umask(before))
    status, out, _ = run("compile")
    assert status == 0
    assert f"{small.cache}: 2 kernels" in out
    assert ("only you" if os.geteuid() else "only root, since others cannot enter") in out
    files = list(small.cache.glob("kernels/*.bin"))
    assert len(files) == 2 * len(processors.portable())
    modes = [stat.S_IMODE(path.stat().st_mode) for path in (small.cache, files[0].parent, *files)]
    assert modes == [0o755, 0o755, *[0o644] * len(files)]
    assert stat.S_IMODE((small.cache / "julia-0.bin").stat().st_mode) == 0o644

    small.without_servers()
    assert run("compile --quiet") == (0, "", "")
    assert small.report() == "21 loaded"
    if "x86-64-v3" in processors.runnable():
        monkeypatch.setattr(processors, "_features", processors._LEVELS["x86-64-v3"].split)
        assert small.report() == "21 loaded"
        monkeypatch.setattr(processors, "_features", list)
        assert small.report() == "21 compiled"


def test_a_folder_that_cannot_serve_is_named(refused, small, monkeypatch):
    small.cache.mkdir()
    small.cache.chmod(0o777)
    assert f"another user can write to {small.cache}" in refused("compile")
    monkeypatch.setenv("TORCHFRACTAL_CACHE", "photo.png/below")
    assert "photo.png" in refused("compile")


def test_a_python_that_cannot_start_another_is_told(run, small):
    small.without_servers()
    status, _, err = run("compile")
    assert status == 1
    assert "another process could not compile" in err
