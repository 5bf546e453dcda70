"""Where commands read and write, checked before the work starts."""

import os
from pathlib import Path


def check_input(source: Path) -> None:
    """Raise unless ``source`` names a file."""
    if source.is_dir():
        raise IsADirectoryError(f"{source} is a folder; name a file")
    if not source.exists():
        raise FileNotFoundError(f"{source} does not exist")


def choose_output(source: Path, output: str | None, suffix: str) -> Path:
    """Return the file that ``-o`` means: by default ``source`` with ``suffix``, and in a folder that name.

    ``output`` is a string because a ``Path`` forgets the trailing slash that marks a folder.
    """
    beside = source.with_suffix(suffix)
    if output is None:
        return beside
    if output.endswith(("/", os.sep)) or Path(output).is_dir():
        return Path(output) / beside.name
    return Path(output)


def check_output_folder(targets: list[Path], source: Path, *, replace: bool) -> None:
    """Like ``check_output``, for files in one folder that is made later if it is missing."""
    check_folder(targets[0].parent)
    if targets[0].parent.exists():
        for target in targets:
            check_output(target, source, replace=replace)


def check_folder(folder: Path) -> None:
    """Raise unless ``folder`` can be written in, or made."""
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"{nearest} is not a folder; choose another with -o")
    if not os.access(nearest, os.W_OK):
        raise PermissionError(f"cannot write in {nearest}; choose another folder with -o")


def check_output(target: Path, source: Path, *, replace: bool) -> None:
    """Raise if writing ``target`` would fail, destroy ``source``, or replace a file without leave."""
    if target.exists():
        if target.samefile(source):
            raise FileExistsError(f"{target} is the input; choose another output with -o")
        if not target.is_file():
            raise FileExistsError(f"{target} is not a regular file; choose another output with -o")
        if not replace:
            raise FileExistsError(f"{target} exists; add --force to replace it, or choose another with -o")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {target.parent}; create it, or choose another with -o")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"cannot write in {target.parent}; choose another folder with -o")
