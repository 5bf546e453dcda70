"""Reaching the file behind a PIL image, to read what Pillow does not expose. Imports no torch."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import IO

from PIL import Image


def source_file(image: Image.Image) -> AbstractContextManager[IO[bytes] | None]:
    """Open the file that a PIL image was read from, at its start; the context gives None if it is gone.

    A file that the image still holds is returned to its position afterwards.
    """
    # Once an image is loaded, Pillow has closed a file that it opened, but may hold one that it was given.
    for attribute in ("_fp", "fp"):
        with suppress(AttributeError, OSError, ValueError):
            file = getattr(image, attribute)
            return _rewound(file, file.tell())
    with suppress(OSError, TypeError):
        path = Path(getattr(image, "filename", ""))
        if path.is_file():  # Opening a pipe again would wait for ever.
            return path.open("rb")
    return nullcontext()


@contextmanager
def _rewound(file: IO[bytes], position: int) -> Iterator[IO[bytes]]:
    file.seek(0)
    try:
        yield file
    finally:
        file.seek(position)
