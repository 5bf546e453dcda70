"""Where commands read and write, checked before the work starts."""

import os
import sys
from pathlib import Path

from torchfractal._support.messages import UsageError
from torchfractal._support.storage import descriptor_of, is_stream
from torchfractal.cli.streams import (
    Input,
    Output,
    StandardInput,
    StandardOutput,
    is_standard_output,
    parse_folder,
    parse_output,
)
from torchfractal.shards import check_not_compressed, is_shard


def is_folder(source: Input) -> bool:
    return isinstance(source, Path) and source.is_dir()


def is_dataset(source: Input) -> bool:
    """Whether ``source`` is a folder or a shard, which a job converts."""
    if isinstance(source, Path):
        check_not_compressed(source)
    return is_folder(source) or (isinstance(source, Path) and is_shard(source))


def shard_output(shard: Path, output: str | None, command: str) -> Path:
    """Return the file that ``-o`` means for a shard: itself if it has the extension, or else one in it.

    By default, ``a.tar`` is encoded to ``a.frac.tar``, and that is decoded to ``a.tar``.
    """
    if output is None:
        stem = f"{shard.stem}.frac" if command == "encode" else shard.stem.removesuffix(".frac")
        target = shard.with_name(stem + shard.suffix)
    elif (target := parse_folder(output)).is_dir() or output.endswith(("/", os.sep)) or not target.suffix:
        target /= shard.name
    elif target.suffix.lower() != shard.suffix.lower():
        raise UsageError(
            f"a {shard.suffix} file gives another; name one of those or a folder with -o, got {output}"
        )
    if target.resolve() == shard.resolve():
        raise FileExistsError(f"{target} is the input; choose another output with -o")
    return target


def check_input(source: Input) -> None:
    """Raise unless ``source`` is a file or a stream."""
    if is_folder(source):
        raise IsADirectoryError(f"{source} is a folder; name a file")
    if isinstance(source, Path) and not source.exists():
        raise FileNotFoundError(f"{source} does not exist")


def choose_output(source: Input, output: str | None, suffix: str) -> Output:
    """Return the file that ``-o`` means: by default ``source`` with ``suffix``, and in a folder that name.

    ``output`` is a string because a ``Path`` forgets the trailing slash that marks a folder.
    """
    if output is None:
        if isinstance(source, StandardInput) or descriptor_of(source) is not None:
            return StandardOutput()
        return source.with_suffix(suffix)
    target = parse_output(output)
    if isinstance(target, StandardOutput) or not (output.endswith(("/", os.sep)) or target.is_dir()):
        return target
    if isinstance(source, StandardInput):
        raise UsageError(f"standard input has no name to give to a file in {output}; name the file with -o")
    return target / source.with_suffix(suffix).name


def check_output_folder(targets: list[Path], source: Input, *, replace: bool) -> None:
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


def check_output(target: Output, source: Input, *, replace: bool, binary: bool = True) -> None:
    """Raise if writing ``target`` would fail, destroy ``source``, or unasked spoil a file or a terminal."""
    if is_standard_output(target):
        if sys.stdout is None:
            raise OSError("standard output is closed; choose another output with -o")
        if binary and not replace and sys.stdout.isatty():
            raise OSError("standard output is a terminal; redirect it, name a file with -o, or add --force")
    if isinstance(target, StandardOutput):
        return
    if target.is_file() and source.samefile(target):
        raise FileExistsError(f"{target} is the input; choose another output with -o")
    if is_stream(target):
        return
    if target.exists():
        if not target.is_file():
            raise FileExistsError(f"{target} is not a regular file; choose another output with -o")
        if not replace:
            raise FileExistsError(f"{target} exists; add --force to replace it, or choose another with -o")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {target.parent}; create it, or choose another with -o")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"cannot write in {target.parent}; choose another folder with -o")
