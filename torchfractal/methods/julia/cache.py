"""Keeping the dictionary between runs, in the user's cache folder."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import nullcontext, suppress

from torchfractal._support.progress import showing
from torchfractal._support.storage import cache_folder, write_atomically


def cached(digest: str, build: Callable[[], bytes]) -> bytes:
    """The bytes whose SHA-256 is ``digest``: from the cache if it has them whole, else built and stored.

    Processes that start together may each build, but they write the same bytes, each in one rename. So no
    lock is needed, and a killed process cannot leave one behind.
    """
    name = f"julia-{digest[:8]}.bin"
    # RuntimeError is how pathlib says that the user has no home folder.
    with suppress(OSError, RuntimeError):
        data = (cache_folder() / name).read_bytes()
        if hashlib.sha256(data).hexdigest() == digest:
            return data
    # Nobody expects this wait, so a terminal shows it even if no progress was asked for.
    with showing(True) if sys.stderr and sys.stderr.isatty() else nullcontext():
        data = build()
    if (found := hashlib.sha256(data).hexdigest()) != digest:
        raise RuntimeError(
            f"the Julia dictionary built here has digest {found[:8]}, not {digest[:8]}, so its files would "
            "not be portable; reinstall torchfractal and NumPy, or use another method"
        )
    with suppress(OSError, RuntimeError):
        # No kernel is kept in a folder that others can write.
        cache_folder().mkdir(0o755, parents=True, exist_ok=True)
        write_atomically(cache_folder() / name, data)
    return data
