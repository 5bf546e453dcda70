"""Whether other users can change a file, or read it. On Windows, where modes say nothing, neither is told."""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path

from torchfractal._support.storage import ACL


def writable_by_others(path: Path, top: Path) -> Path | None:
    """The file or folder through which a user other than this one and root could change ``path``, if any.

    From ``top`` down, nothing may be open to them. A folder above it may be, if they cannot reach it, or if
    it is sticky, as ``/tmp`` is. What does not exist yet is passed over.
    """
    if sys.platform == "win32":
        return None
    # As written and as resolved, since a link can be swapped as well as what it leads to.
    for whole, first in {(path.absolute(), top.absolute()), (path.resolve(), top.resolve())}:
        is_reachable = True
        for place in (*reversed(whole.parents), whole):
            try:
                status = place.lstat()
            except OSError:
                break
            if status.st_uid not in (0, os.geteuid()):
                return place
            if stat.S_ISLNK(status.st_mode):
                is_reachable = True
                continue
            is_guarded = place in first.parents and (not is_reachable or status.st_mode & stat.S_ISVTX)
            if _grants(place, status, stat.S_IWGRP, stat.S_IWOTH) and not is_guarded:
                return place
            is_reachable &= _grants(place, status, stat.S_IXGRP, stat.S_IXOTH)
    return None


def closed_to_others(folder: Path) -> Path | None:
    """The first folder on the way to ``folder`` that not every user may enter, if any."""
    if sys.platform == "win32":
        return None
    folder = folder.resolve()
    places = *reversed(folder.parents), folder
    return next((place for place in places if not place.stat().st_mode & stat.S_IXOTH), None)


def let_others_read(path: Path) -> None:
    """Whatever the umask was when it was made."""
    mode, wanted = stat.S_IMODE(path.stat().st_mode), 0o055 if path.is_dir() else 0o044
    if mode & wanted != wanted:
        path.chmod(mode | wanted)


def _grants(place: Path, status: os.stat_result, to_group: int, to_all: int) -> bool:
    return bool(status.st_mode & to_all or (status.st_mode & to_group and not _is_own_group(place, status)))


def _is_own_group(place: Path, status: os.stat_result) -> bool:
    """Many systems give each user a group of the same name, and let that group write by default."""
    if sys.platform != "linux":
        return False
    import grp
    import pwd

    with suppress(OSError):  # With an ACL, the group's bits stand for all whom it lists.
        os.getxattr(place, ACL)
        return False
    with suppress(KeyError):
        user, group = pwd.getpwuid(status.st_uid), grp.getgrgid(status.st_gid)
        # Container platforms put arbitrary users in root's group.
        is_named_alike = group.gr_name == user.pw_name and group.gr_gid == user.pw_gid != 0
        return is_named_alike and set(group.gr_mem) <= {user.pw_name}
    return False
