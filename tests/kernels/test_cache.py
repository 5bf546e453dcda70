"""Compiled code between processes: when it is used, and from where."""

import io
import os
import stat
import sys

import pytest

from torchfractal.kernels import cache, processors
from torchfractal.kernels.processors import NATIVE


@pytest.fixture(autouse=True)
def quickly(small):
    small.without_servers()


def test_it_is_kept_until_it_is_damaged_or_its_source_changes(small, monkeypatch):
    assert [small.report(), small.report()] == ["21 compiled", "21 loaded"]
    (path,) = small.cache.glob("kernels/*.bin")
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    assert [small.report(), small.report()] == ["21 compiled", "21 loaded"]
    (small.folder / "small_constants.py").write_text("FACTOR = 20")
    assert small.report() == "41 compiled"
    monkeypatch.setattr(cache, "_toolchain", cache._toolchain.__wrapped__)
    assert small.report() == "41 loaded"
    monkeypatch.setattr(cache, "__version__", "99")
    assert small.report() == "41 compiled"


def test_only_a_terminal_is_told_and_only_when_it_must_wait(small, monkeypatch):
    def told(is_terminal):
        monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
        stream.isatty = lambda: is_terminal
        kernels = small.start()
        kernels.work(2), kernels.other(2)
        return stream.getvalue().count("compiling")

    assert [told(True), told(True)] == [1, 0]
    monkeypatch.setenv("TORCHFRACTAL_CACHE", str(small.folder / "another"))
    assert told(False) == 0


def test_all_may_read_and_only_the_owner_may_write_under_any_open_umask(small, request):
    before = os.umask(0)
    request.addfinalizer(lambda: os.umask(before))
    cache.write("key", NATIVE, b"code")
    modes = [stat.S_IMODE(path.stat().st_mode) for path in (small.cache, *sorted(small.cache.rglob("*")))]
    assert modes == [0o755, 0o755, 0o644]


@pytest.mark.parametrize("place", [".", "kernels"])
def test_a_folder_that_others_can_write_is_named_and_not_used(small, place):
    small.report()
    (small.cache / place).chmod(0o777)
    with pytest.warns(RuntimeWarning, match=f"another user can write to {small.cache / place};"):
        assert small.report() == "21 compiled"
    cache.write("key", NATIVE, b"code")
    assert len(list(small.cache.rglob("*.bin"))) == 1


def test_a_file_that_others_can_write_is_replaced(small):
    small.report()
    next(small.cache.rglob("*.bin")).chmod(0o666)
    assert [small.report(), small.report()] == ["21 compiled", "21 loaded"]


@pytest.mark.parametrize(
    ("lacking", "levels"), [("sse4a", ["x86-64-v4", "x86-64-v3"]), ("avx512vl", ["x86-64-v3"]), ("fma", [])]
)
def test_a_processor_takes_only_code_whose_instructions_it_has(monkeypatch, lacking, levels):
    monkeypatch.setattr(processors, "_triple", lambda: "x86_64-unknown-linux-gnu")
    monkeypatch.setattr(processors, "_overrides", lambda: (None, None, True))
    features = [name for name in processors._LEVELS["x86-64-v4"].split() if name != lacking]
    monkeypatch.setattr(processors, "_features", lambda: features)
    assert processors.runnable() == [NATIVE, *levels]
    assert (NATIVE in processors.portable()) == (not levels)
    monkeypatch.setattr(processors, "_overrides", lambda: ("generic", "", True))
    assert processors.runnable() == processors.portable() == [NATIVE]
    chosen = processors.identity(NATIVE)
    monkeypatch.setattr(processors, "_features", list)
    assert processors.identity(NATIVE) == chosen
