"""Real float32 arithmetic, whatever the caller has switched on."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Suspend autocast and TF32, which are too coarse to rank matches, and restore them afterwards."""
    backends: Any = torch.backends
    on_cuda = device.type == "cuda"
    switches = (
        (backends.cuda.matmul, backends.cudnn.conv)
        if on_cuda
        else (backends.mkldnn.matmul, backends.mkldnn.conv)
    )
    coarse = [switch for switch in switches if switch.fp32_precision not in ("ieee", "none")]
    casting = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return _suspended(device, coarse, casting) if coarse or casting else nullcontext()


@contextmanager
def _suspended(device: torch.device, switches: list[Any], casting: bool) -> Iterator[None]:
    with ExitStack() as restore:
        if casting:
            restore.enter_context(torch.autocast(device.type, enabled=False))
        for switch in switches:
            restore.callback(_restore, switch, switch.fp32_precision)
            switch.fp32_precision = "ieee"
        yield


def _restore(switch: Any, precision: str) -> None:
    # A switch set to "none" reports its parent's value. Writing that value back would cut it from its parent.
    switch.fp32_precision = "none"
    if switch.fp32_precision != precision:
        switch.fp32_precision = precision
