"""Sharing a fit between the ranks of torch.distributed's default group. Without one, a process is alone.

Results are gathered whole and combined in one order, because a reduction's rounding depends on the number of
ranks. A failure travels the same way as a result, so no rank is left waiting for one that has raised.
"""

import functools
import io
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import torch
import torch.distributed as dist

from torchfractal._support.progress import track
from torchfractal.io.inputs import resolve_device

T = TypeVar("T")
Job = TypeVar("Job")
Arguments = ParamSpec("Arguments")

# What other ranks raise for a failure: the first of these that it is, or else a RuntimeError.
_ERRORS = (ValueError, TypeError, OSError)

_fit_device = ContextVar[Any]("torchfractal_fit_device", default=None)


def exchanging_on_device(fit: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Let a group that cannot send from the CPU, such as NCCL's, use ``fit``'s keyword ``device``."""

    @functools.wraps(fit)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
        token = _fit_device.set(kwargs.get("device"))
        try:
            return fit(*args, **kwargs)
        finally:
            _fit_device.reset(token)

    return run


def place() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return 0, 1


def gather(work: Callable[[], T]) -> list[T]:
    """Run ``work`` on every rank, and return all results by rank. If it raises on any, all raise.

    A result is made of tensors, which arrive on the CPU, and of Python's own numbers, strings and containers.
    """
    if place()[1] == 1:
        return [work()]
    try:
        result = work()
    except Exception as error:
        kind = next((kind for kind in _ERRORS if isinstance(error, kind)), RuntimeError)
        _exchange((kind.__name__, str(error) or repr(error)))
        raise
    outcomes = _exchange((None, result))
    for rank, (failure, message) in enumerate(outcomes):
        if failure:
            kind = next((kind for kind in _ERRORS if kind.__name__ == failure), RuntimeError)
            raise kind(f"rank {rank}: {message}")
    return [result for _, result in outcomes]


def on_every_rank(work: Callable[[], T]) -> T:
    """Run ``work`` and keep its result on this rank. If it raises on any, all raise."""
    kept: list[T] = []
    gather(lambda: kept.append(work()))
    return kept[0]


def from_first_rank(work: Callable[[], T]) -> T:
    """Run ``work`` on rank 0 alone, and return its result on every rank."""
    return gather(lambda: [] if place()[0] else [work()])[0][0]


def divide(work: Callable[[Job], T], jobs: Sequence[Job], label: str = "searching") -> list[T]:
    """``[work(job) for job in jobs]``, with the jobs dealt to the ranks in turn."""
    rank, count = place()
    shares = gather(lambda: [work(job) for job in track(jobs[rank::count], label)])
    return [shares[index % count][index // count] for index in range(len(jobs))]


def synchronise(model: torch.nn.Module) -> None:
    """Give every rank's ``model`` the values of rank 0, since unlike machines round differently."""
    model.load_state_dict(from_first_rank(model.state_dict))


def _exchange(value: Any) -> list[Any]:
    """Every rank's ``value``. Unlike ``all_gather_object``, this runs no code that a peer sends."""
    device, file = _exchange_device(), io.BytesIO()
    torch.save(value, file)
    data = torch.frombuffer(file.getbuffer(), dtype=torch.uint8).to(device)
    sizes = [int(size) for size in _all_gather(torch.tensor([len(data)], dtype=torch.int64, device=device))]
    parts = _all_gather(torch.nn.functional.pad(data, (0, max(sizes) - len(data))))
    return [
        torch.load(io.BytesIO(part[:size].cpu().numpy().tobytes()), map_location="cpu", weights_only=True)
        for part, size in zip(parts, sizes, strict=True)
    ]


def _exchange_device() -> torch.device:
    """The CPU if the group allows. Else the GPU that it is bound to, that of the fit, or the current one."""
    backends = dist.get_backend_config()  # such as "cpu:gloo,cuda:nccl"
    if "cpu:" in backends:
        return torch.device("cpu")
    if bound := getattr(dist.group.WORLD, "bound_device_id", None):
        return bound
    current = torch.device(backends.partition(":")[0])
    with suppress(ValueError):  # The fit raises this too, and the other ranks must still hear of it.
        if (named := resolve_device(_fit_device.get(), current)).type == current.type:
            return named
    return current


def _all_gather(tensor: torch.Tensor) -> list[torch.Tensor]:
    parts = [torch.empty_like(tensor) for _ in range(dist.get_world_size())]
    dist.all_gather(parts, tensor)
    return parts
