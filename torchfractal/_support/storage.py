"""Writing a file so that no reader ever sees half of it."""

import os
import secrets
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
