"""This process's rank under torchrun, and the cores that it may use. Importing it does not import torch."""

import os
from dataclasses import dataclass


@dataclass(frozen=True)
class Rank:
    """Process ``index`` of ``count`` in all, and ``local`` of the ``local_count`` on its machine."""

    index: int
    count: int
    local: int
    local_count: int

    @classmethod
    def from_environment(cls) -> "Rank":
        """From torchrun's variables. Without both RANK and WORLD_SIZE, the process is alone."""
        if not (os.environ.get("RANK") and os.environ.get("WORLD_SIZE")):
            return cls(0, 1, 0, 1)
        index, count = _place("RANK", "WORLD_SIZE")
        local, local_count = _place("LOCAL_RANK", "LOCAL_WORLD_SIZE")
        return cls(index, count, local, local_count)

    def device(self, requested: str | None) -> str | None:
        """Give each process on a machine its own GPU, unless one is named."""
        return f"cuda:{self.local}" if requested == "cuda" and self.count > 1 else requested


def available_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _place(index_name: str, count_name: str) -> tuple[int, int]:
    index = _number(index_name, 0)
    count = _number(count_name, index + 1)
    if index >= count:
        raise ValueError(f"{index_name}={index} must be below {count_name}={count}; let torchrun set both")
    return index, count


def _number(name: str, default: int) -> int:
    text = os.environ.get(name) or str(default)
    if not text.isdecimal():
        raise ValueError(f"{name} must be an integer, 0 or more, got {text!r}; let torchrun set it")
    return int(text)
