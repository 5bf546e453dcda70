"""Writing a file so that no reader ever sees half of it, and where cached files go."""

import os
import secrets
import sys
from contextlib import suppress
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Put ``data`` at ``path`` whole, or leave whatever was there untouched."""
    # Write through a symbolic link, as open() would, instead of replacing the link.
    target = Path(os.path.realpath(path))
    # The same folder keeps the rename atomic; a name of its own leaves room for the longest target name.
    temporary = target.parent / f".{secrets.token_hex(8)}.tmp"
    try:
        if Path(path).is_char_device() or Path(path).is_fifo():
            Path(path).write_bytes(data)  # Renaming would replace /dev/null or a pipe with a plain file.
            return
        temporary.write_bytes(data)
        temporary.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def cache_folder() -> Path:
    """``TORCHFRACTAL_CACHE`` if it is set, else the platform's usual place."""
    if chosen := os.environ.get("TORCHFRACTAL_CACHE"):
        return Path(chosen).expanduser()
    variable, usual = {
        "win32": ("LOCALAPPDATA", "~/AppData/Local"),
        "darwin": ("XDG_CACHE_HOME", "~/Library/Caches"),
    }.get(sys.platform, ("XDG_CACHE_HOME", "~/.cache"))
    return Path(os.environ.get(variable) or usual).expanduser() / "torchfractal"
