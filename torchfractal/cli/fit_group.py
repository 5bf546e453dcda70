"""The process group of ``torchfractal fit`` under torchrun."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

import torch
import torch.distributed as dist

from torchfractal._support.messages import complain
from torchfractal.fitting.sharing import gather


@contextmanager
def joined(device: str | None) -> Iterator[None]:
    """Join the other ranks. Rank 0 prints the warnings of all, each once."""
    # An optimiser imports this, and its default arguments keep any group that exists by then. The group's
    # threads would outlive it, and could abort the process as it exits.
    import_module("torch.distributed.nn")
    on_gpu = (device or "").startswith("cuda") and torch.cuda.is_available() and dist.is_nccl_available()
    dist.init_process_group("cpu:gloo,cuda:nccl" if on_gpu else "gloo")
    heard: list[str] = []

    def hear(message: Warning | str, *_: object, **__: object) -> None:
        if dist.get_rank() == 0 and str(message) not in heard:
            complain("warning", str(message))
        heard.append(str(message))

    try:
        with warnings.catch_warnings():
            warnings.showwarning = hear
            yield
        for messages in gather(heard.copy):
            for message in messages:
                hear(message)
    finally:
        dist.destroy_process_group()
