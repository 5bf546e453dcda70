"""Finding the images in a folder. Nothing here imports torch."""

import os
from collections.abc import Set
from pathlib import Path

from PIL import Image

# Pillow registers these for video, documents and data, which it cannot read as pictures unaided.
# FRAC is our own plugin: its files are what coding a folder makes, never what it takes.
_NOT_PICTURES = {"BUFR", "EPS", "FRAC", "GRIB", "HDF5", "MPEG", "WMF"}


def list_images(folder: Path) -> list[Path]:
    """List the files at any depth under ``folder`` that have the extension of a readable image."""
    formats = Image.registered_extensions()
    readable = Image.OPEN.keys() - _NOT_PICTURES
    suffixes = {suffix for suffix, name in formats.items() if name in readable}
    return list_files(folder, suffixes | {".npy", ".mpo"})


def list_files(folder: Path, suffixes: Set[str]) -> list[Path]:
    """List, in sorted order, the files at any depth under ``folder`` that have one of these extensions.

    Case is ignored. Hidden files and folders are skipped, and links to folders are not followed.
    """
    found: list[Path] = []
    for parent, folders, files in os.walk(folder, onerror=_fail):
        folders[:] = [name for name in folders if not name.startswith(".")]
        paths = (Path(parent, name) for name in files if not name.startswith("."))
        found += [path for path in paths if path.suffix.lower() in suffixes]
    return sorted(found)


def _fail(error: OSError) -> None:
    """Keep ``os.walk`` from passing over an unreadable folder in silence."""
    raise error
