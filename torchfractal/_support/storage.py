"""Writing a file so that no reader ever sees half of it, and where cached files go."""

import errno
import os
import secrets
import stat
import sys
from contextlib import suppress
from pathlib import Path

_MOST_LINKS = 40  # that Linux follows in one path
ACL = "system.posix_acl_access"


def write_atomically(path: str | os.PathLike[str], data: bytes, mode: int = 0o666) -> None:
    """Put ``data`` at ``path`` whole, or leave whatever was there untouched. A stream is just written to.

    A new file gets ``mode``, less the umask.
    """
    try:
        if os.fspath(path).endswith(("/", os.sep)):  # which resolving the path would forget
            raise IsADirectoryError(errno.EISDIR, "a folder was named in place of a file")
        if is_stream(path):
            _pour(Path(path), data)
        else:
            # Write through a symbolic link, as open() would, instead of replacing the link.
            _replace(Path(os.path.realpath(path)), data, mode)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether ``path`` is a pipe, a device or an open descriptor, which a plain file must not replace."""
    return Path(path).is_char_device() or Path(path).is_fifo() or descriptor_of(path) is not None


def descriptor_of(path: str | os.PathLike[str]) -> int | None:
    """The descriptor of this process that a path such as ``/dev/stdout`` or ``/dev/fd/3`` stands for."""
    link = Path(path)
    for _ in range(_MOST_LINKS):
        if link.name.isdecimal() and os.path.realpath(link.parent) == os.path.realpath("/dev/fd"):
            return int(link.name)
        if not link.is_symlink():
            break
        link = link.parent / link.readlink()
    return None


def keep_permissions(old: Path, new: Path) -> None:
    """Give ``new``, which is about to replace ``old``, its mode, and as far as allowed its owners and ACL."""
    try:
        status = old.stat()
    except FileNotFoundError:
        return
    if sys.platform != "win32":
        with suppress(OSError):  # Only a member may give a file to a group, and only root to another user.
            os.chown(new, -1, status.st_gid)
            os.chown(new, status.st_uid, -1)
    with suppress(OSError):  # Some file systems have no modes.
        new.chmod(stat.S_IMODE(status.st_mode) & ~(stat.S_ISUID | stat.S_ISGID))
    if sys.platform == "linux":
        with suppress(OSError):  # Most files have none.
            os.setxattr(new, ACL, os.getxattr(old, ACL))


def cache_folder() -> Path:
    """``TORCHFRACTAL_CACHE`` if it is set, else the platform's usual place."""
    if chosen := os.environ.get("TORCHFRACTAL_CACHE"):
        return Path(chosen).expanduser()
    variable, usual = {
        "win32": ("LOCALAPPDATA", "~/AppData/Local"),
        "darwin": ("XDG_CACHE_HOME", "~/Library/Caches"),
    }.get(sys.platform, ("XDG_CACHE_HOME", "~/.cache"))
    return Path(os.environ.get(variable) or usual).expanduser() / "torchfractal"


def _pour(stream: Path, data: bytes) -> None:
    if (descriptor := descriptor_of(stream)) is None:
        stream.write_bytes(data)
    else:  # Opening /dev/stdout anew would empty a file that the shell appends to.
        with os.fdopen(descriptor, "wb", closefd=False) as file:
            file.write(data)


def _replace(target: Path, data: bytes, mode: int) -> None:
    # The same folder keeps the rename atomic; a name of its own leaves room for the longest target name.
    temporary = target.parent / f".{secrets.token_hex(8)}.tmp"
    # What replaces a private file must at no moment be open to others.
    mode = 0o600 if target.exists() else mode
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
        keep_permissions(target, temporary)
        temporary.replace(target)
    finally:
        with suppress(OSError):
            temporary.unlink()
