"""Work that can share tensor ops, done together and handed back in the caller's order."""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import torch

from torchfractal._support.progress import track
from torchfractal.ops.dispatch import samples_at_once

Item = TypeVar("Item")
Result = TypeVar("Result")

# Samples (pixels × channels) in one batch on a CPU. Beyond this, sharing ops saves nothing and costs memory.
_BATCH_SAMPLES = 1 << 21


def in_batches(
    items: Sequence[Item],
    kind: Callable[[Item], Hashable],
    samples: Callable[[Item], int],
    device: Callable[[Item], torch.device],
    work: Callable[[list[Item]], Sequence[Result]],
) -> list[Result]:
    """Apply ``work`` to lists of ``items`` of the same ``kind``; results come in the order given."""
    batches, results = batches_of(items, kind, samples, device), dict[int, Result]()
    for batch in track(batches, "images") if len(batches) > 1 else batches:
        results.update(zip(batch, work([items[place] for place in batch]), strict=True))
    return [results[place] for place in range(len(items))]


def batches_of(
    items: Sequence[Item],
    kind: Callable[[Item], Hashable],
    samples: Callable[[Item], int],
    device: Callable[[Item], torch.device],
) -> list[list[int]]:
    """The places of the items, in lists of one ``kind`` that the device can take at once."""
    alike: dict[Hashable, list[int]] = {}
    for place, item in enumerate(items):
        alike.setdefault(kind(item), []).append(place)
    batches = []
    for places in alike.values():
        first = items[places[0]]
        size = max(1, samples_at_once(_BATCH_SAMPLES, device(first)) // samples(first))
        batches += [places[at : at + size] for at in range(0, len(places), size)]
    return batches
