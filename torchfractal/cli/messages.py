"""The wording that commands share: errors, warnings and sizes."""

import sys


class UsageError(Exception):
    """The command line itself is wrong, whatever the files hold."""


def complain(kind: str, message: str) -> None:
    """Print an error or a warning as one line on standard error."""
    line = " ".join(part.strip() for part in message.splitlines())
    # In one write, or the lines of several ranks would mix.
    print(f"torchfractal: {kind}: {line}\n", end="", file=sys.stderr)


def explain(error: Exception) -> str:
    """Word an exception for someone who will not see its traceback."""
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "out of memory; try a smaller image"
    if isinstance(error, UsageError | ValueError | TypeError | OSError | RuntimeError) and str(error):
        return str(error)
    return repr(error)


def dimensions(shape: tuple[int, ...]) -> str:
    """Word a ``(C, H, W)`` shape, width first."""
    channels, height, width = shape
    return f"{width}x{height}, {channels} channel{'' if channels == 1 else 's'}"
