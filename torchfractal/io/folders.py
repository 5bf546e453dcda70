"""Finding the files in a folder. Nothing here imports torch."""

import os
from pathlib import Path
from typing import NamedTuple

from torchfractal.io.extensions import image_suffixes, suffix_in
from torchfractal.shards import check_not_compressed, is_shard


class Listing(NamedTuple):
    """All that lies under a folder, by relative paths with forward slashes. Each list is sorted."""

    files: list[str]
    folders: list[str]
    passed_over: list[str]  # what is hidden, and links to a folder around them


def list_images(folder: Path) -> list[Path]:
    """List the files at any depth under ``folder`` that have the extension of a readable image."""
    return _images_among(folder, listing_of(folder).files)


def list_images_and_shards(folder: Path) -> tuple[list[Path], list[Path]]:
    """List the images under ``folder`` as ``list_images`` does, and its tar and parquet files.

    A folder that has neither, but has compressed shards, is refused.
    """
    names = listing_of(folder).files
    images, shards = _images_among(folder, names), [folder / name for name in names if is_shard(name)]
    if not (images or shards):
        for name in names:
            check_not_compressed(folder / name)
    return images, shards


def _images_among(folder: Path, names: list[str]) -> list[Path]:
    suffixes = image_suffixes() | {".npy"}
    return [folder / name for name in names if suffix_in(name) in suffixes]


def listing_of(folder: Path, without: Path | None = None) -> Listing:
    """List a folder at any depth. Links to folders are followed, as ``ImageFolder`` follows them.

    Whatever lies in the folder ``without`` is not listed at all, unless ``folder`` itself does.
    """
    listing, root = Listing([], [], []), folder.resolve()
    excluded = without.resolve() if without and not root.is_relative_to(without.resolve()) else None
    waiting = [("", [root])]  # a folder's name, and where it and those above it really are
    while waiting:
        prefix, places = waiting.pop()
        with os.scandir(folder / prefix) as entries:
            for entry in entries:
                name = prefix + entry.name
                if entry.name.startswith("."):
                    listing.passed_over.append(name)
                    continue
                if not (Path(entry).is_dir() if entry.is_symlink() else entry.is_dir()):
                    listing.files.append(name)
                    continue
                place = Path(entry).resolve()
                if excluded and place.is_relative_to(excluded):
                    continue
                listing.folders.append(name)
                if any(above.is_relative_to(place) for above in places):
                    listing.passed_over.append(name)
                else:
                    waiting.append((f"{name}/", [*places, place]))
    return Listing(*(sorted(names, key=lambda name: name.split("/")) for names in listing))
