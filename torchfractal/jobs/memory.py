"""Estimating the memory that a worker needs for one file, and measuring the memory that is available."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# The limit, the usage, and the key in memory.stat of the cache that would make way; for cgroups 1 and 2.
_FILES = {
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
    "": ("memory.max", "memory.current", "inactive_file"),
}

# From the peaks in the scaling benchmark, rounded up.
_WORKER = 300 << 20  # bytes beside what it shares with its parent, while it compiles or holds a few tiles
_COPIES = 5  # of an image's samples, while its file is read or written
ENCODING, DECODING = 45, 20  # bytes for each sample of an image without tiles


def needed_memory(stored: float, coded_whole: int = 0) -> int:
    """Estimate a worker's peak memory in bytes, for an image whose samples take ``stored`` bytes.

    ``coded_whole`` is the coder's own working memory, if it takes the image whole instead of in tiles.
    """
    return _WORKER + int(_COPIES * stored) + coded_whole


def available_memory(root: Path = Path("/")) -> int:
    """Return the available memory in bytes: the least that the machine or any enclosing cgroup has left."""
    import psutil

    return min([psutil.virtual_memory().available, *_left_in_cgroups(root)])


def _left_in_cgroups(root: Path) -> Iterator[int]:
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controller, name = line.split(":", 2)
            if controller not in _FILES:
                continue
            # In a container the group's own folder may be mounted as the top one.
            group = Path(name.lstrip("/"))
            for folder in (root / "sys/fs/cgroup" / controller / level for level in (group, *group.parents)):
                with suppress(OSError, ValueError):  # The limit may be "max".
                    yield _left_in(folder, *_FILES[controller])


def _left_in(folder: Path, limit: str, usage: str, cache: str) -> int:
    counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    return int((folder / limit).read_text()) - int((folder / usage).read_text()) + int(counts.get(cache, 0))
