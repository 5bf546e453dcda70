"""Listing the files that a job converts, and naming their outputs."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

from torchfractal.io.folders import list_files, list_images


class Task(NamedTuple):
    """One file to convert. Paths are relative to the job's two folders, with forward slashes."""

    source: str
    outputs: tuple[str, ...]  # one name for each format that the result may need, the preferred first


def encoding_tasks(folder: Path, out: Path) -> list[Task]:
    """List a task for each image in a folder. Outputs keep the source's extension, so no two can collide."""
    if not (sources := _sources(list_images(folder), folder, out)):
        raise FileNotFoundError(f"there are no images in {folder}")
    return [Task(source, (f"{source}.frac",)) for source in sources]


def decoding_tasks(folder: Path, out: Path) -> list[Task]:
    """List a task for each .frac file in a folder. Outputs that could collide keep ``.frac`` in the name."""
    if not (sources := _sources(list_files(folder, {".frac"}), folder, out)):
        raise FileNotFoundError(f"there are no .frac files in {folder}")
    names = {source: _image_names(source[: -len(".frac")]) for source in sources}
    while True:
        # Some file systems take a.PNG and a.png for one file.
        uses = Counter(name.lower() for outputs in names.values() for name in outputs)
        clashing = [source for source in sources if any(uses[name.lower()] > 1 for name in names[source])]
        longer = {source: _image_names(source) for source in clashing}
        if longer.items() <= names.items():
            return [Task(*item) for item in names.items()]
        names |= longer


def _image_names(stem: str) -> tuple[str, ...]:
    if stem.lower().endswith(".npy"):
        return (stem,)
    return stem if stem.lower().endswith(".png") else f"{stem}.png", f"{stem}.tiff", f"{stem}.npy"


def _sources(paths: list[Path], folder: Path, out: Path) -> list[str]:
    """Make the paths relative to ``folder``, leaving out those in an output folder that lies inside it."""
    folder_at, out_at = folder.resolve(), out.resolve()
    names = [path.relative_to(folder) for path in paths]
    if folder_at in out_at.parents:
        inner = out_at.relative_to(folder_at)
        names = [name for name in names if not name.is_relative_to(inner)]
    return [name.as_posix() for name in names]
