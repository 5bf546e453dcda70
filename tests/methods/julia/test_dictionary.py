import hashlib
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import pytest

from torchfractal._support import progress
from torchfractal._support.storage import cache_folder
from torchfractal.methods.julia.dictionary import cached

DATA = bytes(range(256)) * 64
DIGEST = hashlib.sha256(DATA).hexdigest()

pytestmark = pytest.mark.usefixtures("own_cache")


@pytest.mark.parametrize(
    ("left", "builds"), [(DATA, 1), (b"", 2), (DATA[:-1], 2), (DATA[::-1], 2)], ids=range(4)
)
def test_only_a_damaged_cache_is_rebuilt(own_cache, left, builds):
    build = Mock(return_value=DATA)
    cached(DIGEST, build)
    (path,) = own_cache.iterdir()
    path.write_bytes(left)
    assert cached(DIGEST, build) == DATA == path.read_bytes()
    assert build.call_count == builds


def test_a_cache_that_cannot_be_written_is_done_without(own_cache):
    own_cache.write_text("a file in the way")
    assert cached(DIGEST, lambda: DATA) == DATA
    assert own_cache.read_text() == "a file in the way"


def test_simultaneous_builds_leave_one_whole_file(own_cache):
    together = threading.Barrier(4, timeout=30)

    def build():
        together.wait()
        return DATA

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(cached, [DIGEST] * 4, [build] * 4)) == [DATA] * 4
    assert [path.read_bytes() for path in own_cache.iterdir()] == [DATA]


def test_a_wrong_build_is_neither_used_nor_stored(own_cache):
    with pytest.raises(RuntimeError, match=DIGEST[:8]):
        cached(DIGEST, lambda: b"other")
    assert not own_cache.exists()


@pytest.mark.parametrize(("terminal", "asked"), [(False, False), (True, False), (False, True)])
def test_progress_shows_on_a_terminal_or_when_asked(monkeypatch, terminal, asked):
    monkeypatch.setattr(progress, "tqdm", bar := Mock(return_value=DATA))
    monkeypatch.setattr(sys, "stderr", Mock(isatty=lambda: terminal))
    with progress.showing(asked):
        cached(DIGEST, lambda: bytes(progress.track(DATA, "building")))
    assert bar.called == (terminal or asked)


def test_the_default_folder_is_the_users_cache(monkeypatch, tmp_path):
    monkeypatch.delenv("TORCHFRACTAL_CACHE")
    monkeypatch.setenv("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", str(tmp_path))
    assert cache_folder() == tmp_path / "torchfractal"
