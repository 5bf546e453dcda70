"""Keeping a second job out of an output folder.

Each rank locks its share of one range of bytes. So the ranks of one job never meet, and those of two jobs
always do. The system frees a lock when its process ends, however it ends, and workers do not inherit it.
"""

import errno
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchfractal._support.ranks import Rank

NAME = ".job-lock"

_RANGE = 1 << 24  # bytes, which need not exist
_PAUSE = 0.2  # seconds


@contextmanager
def locked(out: Path, rank: Rank) -> Iterator[None]:
    """Hold an output folder, or raise if another job does. A folder made for this goes again if unused."""
    new_folders, path = [folder for folder in (out, *out.parents) if not folder.exists()], out / NAME
    start, end = (_RANGE * index // rank.count for index in (rank.index, rank.index + 1))
    while (descriptor := _acquired(path, start, end)) is None:
        pass
    try:
        yield
    finally:
        _release(descriptor, path)
        with suppress(OSError):
            for folder in new_folders:
                folder.rmdir()


def _acquired(path: Path, start: int, end: int) -> int | None:
    """A descriptor of the file with these bytes locked, or None if its last user has just removed it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    if not (is_locked := _try_lock(descriptor, start, end)):
        time.sleep(_PAUSE)  # A rank that is leaving holds all bytes for a moment.
        is_locked = _try_lock(descriptor, start, end)
    with suppress(FileNotFoundError):
        if is_locked and os.path.samestat(os.fstat(descriptor), path.stat()):
            return descriptor
    os.close(descriptor)
    if not is_locked:
        raise FileExistsError(
            f"another job is writing to {path.parent}; wait until it ends, or choose another folder with -o"
        )
    return None


def _release(descriptor: int, path: Path) -> None:
    """Close the file, and remove it if no other rank still holds a part."""
    with suppress(OSError):
        if sys.platform == "win32":  # It refuses to remove a file that is open.
            os.close(descriptor)
            path.unlink()
        else:
            try:
                if _try_lock(descriptor, 0, _RANGE):
                    path.unlink()
            finally:
                os.close(descriptor)


def _try_lock(descriptor: int, start: int, end: int) -> bool:
    """Lock some bytes unless another process has. On a file system without locks, this always succeeds."""
    try:
        if sys.platform == "win32":
            import msvcrt

            os.lseek(descriptor, start, os.SEEK_SET)
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, end - start)
        else:
            import fcntl

            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, end - start, start)
    except OSError as error:
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True
