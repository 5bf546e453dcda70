"""Printing for commands and folder jobs: results, and errors and warnings as one line each."""

import sys

# Remedies that the library words for Python, and the flags that do the same.
_FLAGS = {
    "give labels=True": "name it with --labels",
    "set PIL.ImageFile.LOAD_TRUNCATED_IMAGES": "encode it with --allow-truncated",
    "max_error= or lossless=True": "--max-error or --lossless",
    "raise PIL.Image.MAX_IMAGE_PIXELS": "encode it with a higher --max-pixels, or --max-pixels none",
}


class UsageError(Exception):
    """The command line itself is wrong, whatever the files hold."""


def say(text: str, *, aside: bool = False) -> None:
    """Print lines on standard output, or ``aside`` on standard error. What it cannot spell is escaped."""
    if (stream := sys.stderr if aside else sys.stdout) is None:  # The shell has closed it.
        return
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        text.encode(encoding, getattr(stream, "errors", None) or "strict")
    except UnicodeEncodeError:
        text = text.encode(encoding, "backslashreplace").decode(encoding)
    stream.write(f"{text}\n")  # In one write, or the lines of several ranks would mix.
    stream.flush()


def complain(kind: str, message: str) -> None:
    """Print an error or a warning as one line on standard error."""
    line = " ".join(part.strip() for part in message.splitlines())
    say(f"torchfractal: {kind}: {with_flags(line)}", aside=True)


def with_flags(message: str) -> str:
    """A message of the library's, with the flags that do what its remedy says."""
    for in_python, in_a_shell in _FLAGS.items():
        message = message.replace(in_python, in_a_shell)
    return message


def explain(error: Exception) -> str:
    """Word an exception for someone who will not see its traceback."""
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "out of memory; try a smaller image"
    if isinstance(error, UsageError | ValueError | TypeError | OSError | RuntimeError | ImportError) and str(
        error
    ):
        return with_flags(str(error))
    return repr(error)
