import grp
import os
import pwd
from types import SimpleNamespace

import pytest

from torchfractal._support import permissions
from torchfractal._support.permissions import closed_to_others, writable_by_others


@pytest.fixture
def places(tmp_path):
    """``above/top/file``, in a folder that only its owner may enter."""
    (top := tmp_path / "above/top").mkdir(parents=True)
    (file := top / "file").touch()
    for place, mode in ((tmp_path, 0o700), (top.parent, 0o755), (top, 0o755), (file, 0o644)):
        place.chmod(mode)
    return top.parent, top, file


@pytest.mark.parametrize("mode", [0o757, 0o775, 0o1777])
def test_nothing_may_be_open_from_the_top_down(places, mode, monkeypatch):
    monkeypatch.setattr(permissions, "_is_own_group", lambda *_: False)
    _, top, file = places
    assert writable_by_others(file, top) is None
    for place in (file, top):
        place.chmod(mode)
        assert writable_by_others(file, top) == place


def test_a_folder_above_may_be_open_if_it_is_sticky_or_out_of_reach(places, monkeypatch):
    above, top, file = places
    above.chmod(0o777)
    assert writable_by_others(file, top) is None
    grants = permissions._grants  # as if the test's own folders let everybody through
    monkeypatch.setattr(permissions, "_grants", lambda *given: given[-1] == 1 or grants(*given))
    assert writable_by_others(file, top) == above
    above.chmod(0o1777)
    assert writable_by_others(file, top) is None


def test_a_link_is_followed(places):
    above, top, _ = places
    (link := above / "link").symlink_to(top)
    assert writable_by_others(link / "file", link) is None
    top.chmod(0o777)
    assert writable_by_others(link / "file", link) == top


def test_only_root_and_the_user_may_own_it(places, monkeypatch):
    _, top, file = places
    if is_root := os.geteuid() == 0:
        monkeypatch.setattr(os, "geteuid", lambda: 4321)
        assert writable_by_others(file, top) is None
        os.chown(file, 1234, -1)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert writable_by_others(file, top) in ([file] if is_root else file.parents)


@pytest.mark.parametrize(
    ("name", "number", "members", "is_safe"),
    [("ann", 7, [], True), ("ann", 7, ["bob"], False), ("staff", 7, [], False), ("ann", 0, [], False)],
)
def test_a_group_of_the_owner_alone_may_write(places, monkeypatch, name, number, members, is_safe):
    _, top, file = places
    top.chmod(0o775)
    monkeypatch.setattr(pwd, "getpwuid", lambda _: SimpleNamespace(pw_name="ann", pw_gid=number))
    monkeypatch.setattr(
        grp, "getgrgid", lambda _: SimpleNamespace(gr_name=name, gr_gid=number, gr_mem=members)
    )
    assert (writable_by_others(file, top) is None) == is_safe


def test_a_closed_folder_on_the_way_is_found(places):
    above, top, _ = places
    assert closed_to_others(top) in above.resolve().parents
