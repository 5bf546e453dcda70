"""Shards: files that hold many images among other data. Nothing here imports torch.

Each format has ``members``, which reads a shard as a stream, and ``rewrite``, which copies it with some
members replaced. Both hold only a few members at a time.
"""

import os
from collections.abc import Callable, Generator
from importlib import import_module
from pathlib import Path, PurePath
from typing import Protocol

from torchfractal.shards.member import Convert, Member, Takes

__all__ = ["Member", "check_not_compressed", "is_shard", "shard_format"]

_MODULES = {".tar": "tar", ".parquet": "parquet"}


class Format(Protocol):
    """What the module of each format offers. A damaged shard is a ``ValueError`` that names it."""

    members: Callable[[Path], Generator[Member, None, None]]
    rewrite: Callable[[Path, Path, Takes, Convert], None]


def is_shard(name: str | os.PathLike[str]) -> bool:
    """Whether a file has the extension of a WebDataset shard or of a parquet file."""
    return PurePath(name).suffix.lower() in _MODULES


def check_not_compressed(path: Path) -> None:
    """Refuse a file that has the extension of a compressed WebDataset shard."""
    if path.name.lower().endswith((".tar.gz", ".tgz")) and path.is_file():
        raise ValueError(f"{path} is compressed; decompress it to a .tar file first")


def shard_format(shard: Path) -> Format:
    """The module that reads and writes a shard, by its extension."""
    return import_module(f"{__name__}.{_MODULES[shard.suffix.lower()]}")
