"""Constant tables, sent to each device once."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfractal.ops.eager import untransformed
from torchfractal.ops.torch_internals import is_fake

_MOST = 4096  # some tables depend on what a file states, so their number needs a limit
_kept: dict[Hashable, Tensor] = {}


def constant(table: Callable[..., NDArray[Any]]) -> Callable[..., Tensor]:
    """Turn ``table(*arguments)`` into ``table(*arguments, device)``, whose tensor must not be changed."""

    @functools.wraps(table)
    def on_device(*arguments: Any) -> Tensor:
        if (tensor := _kept.get((table, arguments))) is None:
            # One made in inference mode could never again be saved for a backward pass.
            with torch.inference_mode(False):
                tensor = untransformed(
                    lambda: torch.from_numpy(table(*arguments[:-1])).contiguous().to(arguments[-1])
                )
            if len(_kept) >= _MOST:
                _kept.clear()
            if not is_fake(tensor):
                _kept[table, arguments] = tensor
        return tensor

    return on_device
