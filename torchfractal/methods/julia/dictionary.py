"""The Julia dictionary: loading it from the user's cache, looking ranges up in it, and drawing them."""

import functools
import hashlib
import sys
import threading
from collections.abc import Callable
from contextlib import nullcontext, suppress

import numpy as np
import torch
from torch import Tensor

from torchfractal._support.progress import showing, track
from torchfractal._support.storage import cache_folder, write_atomically
from torchfractal.methods.grid import Choices
from torchfractal.methods.julia.queues import BLOCK, PIXELS, PLACES, QUEUES, Blocks, build, energies
from torchfractal.ops.isometries import apply_isometry, inverse_isometries
from torchfractal.ops.precision import matmul

DIGEST = "186f12645080f16fb2801a9d0a1e65f267bf7c6a9df3e1db2c6c37be630caa14"

# How many values each field of a range's ``Choices`` can take: 20 + 3 + 8 + 8 bits.
SIZES = (QUEUES * PLACES, 8, 256, 256)

# The scale is the norm of the drawn block, so no level is wasted on a domain's own contrast. Levels are
# spaced as squares, finest for faint blocks, up to the norm of a block that is half black and half white.
_NORM_UNIT = 510 / 255**2

_RANGES_AT_ONCE = 1024  # their candidates take 5 MB

_loading = threading.Lock()


class Dictionary:
    """Queues of blocks ``[QUEUES, PLACES, 16]``. Domain ``PLACES × BTC value + place`` names one of them."""

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks
        energy = energies(blocks)
        # Zero for a free place, which therefore draws a flat block.
        self._inverse_norms = ((energy > 0) / np.sqrt(np.maximum(energy, 1) / PIXELS)).astype(np.float32)

    def match(self, ranges: Tensor) -> Choices:
        """The ``Choices`` ``[R]`` of ``ranges`` ``[R, 16]``, from the queues of their eight isometries."""
        blocks, inverse_norms = self._on(ranges.device)
        bits = 1 << torch.arange(PIXELS, dtype=torch.int32, device=ranges.device)
        found = []
        for some in track(ranges.split(_RANGES_AT_ONCE), "matching"):
            mean = some.mean(1)
            variants = inverse_isometries(some - mean[:, None], BLOCK, 8).flatten(0, 1)
            values = ((variants >= 0) * bits).sum(1)
            products = matmul(variants[:, None], blocks.index_select(0, values).float().mT)[:, 0]
            norm, best = (products * inverse_norms.index_select(0, values)).view(len(some), -1).max(1)
            isometry = best // PLACES
            domain = values.view(-1, 8).gather(1, isometry[:, None])[:, 0] * PLACES + best % PLACES
            scale = (norm.clamp(min=0) / _NORM_UNIT).sqrt()
            found.append((domain, isometry, *(x.round().clamp(0, 255).long() for x in (scale, mean))))
        return Choices(*map(torch.cat, zip(*found, strict=True)))

    def directions(self, choices: Choices) -> Tensor:
        """The chosen blocks ``[R, 16]`` under their isometries, centred, at norm 1 unless they are flat."""
        blocks, inverse_norms = self._on(choices.domain.device)
        domain = choices.domain.flatten()
        pixels = blocks.view(-1, PIXELS).index_select(0, domain).float()
        pixels = (pixels - pixels.mean(1, keepdim=True)) * inverse_norms.view(-1, 1).index_select(0, domain)
        return apply_isometry(pixels.view(-1, BLOCK, BLOCK), choices.isometry.flatten()).flatten(1)

    def draw(self, choices: Choices) -> Tensor:
        """The ranges ``[R, 16]`` that the choices describe, unclamped."""
        norm = choices.scale.reshape(-1, 1).float().square() * _NORM_UNIT
        return self.directions(choices) * norm + choices.offset.reshape(-1, 1)

    def _on(self, device: torch.device) -> tuple[Tensor, Tensor]:
        return torch.from_numpy(self.blocks).to(device), torch.from_numpy(self._inverse_norms).to(device)


def julia_dictionary() -> Dictionary:
    """The one dictionary that files refer to, loaded or built once a process."""
    with _loading:
        return _load()


@functools.cache
def _load() -> Dictionary:
    pixels = np.frombuffer(cached(DIGEST, build), np.uint8)
    return Dictionary(pixels.reshape(QUEUES, PLACES, PIXELS).copy())  # PyTorch wants a writable array


def cached(digest: str, build: Callable[[], bytes]) -> bytes:
    """The bytes whose SHA-256 is ``digest``: from the cache if it has them whole, else built and stored.

    Processes that start together may each build, but they write the same bytes, each in one rename. So no
    lock is needed, and a killed process cannot leave one behind.
    """
    name = f"julia-{digest[:8]}.bin"
    # RuntimeError is how pathlib says that the user has no home folder.
    with suppress(OSError, RuntimeError):
        data = (cache_folder() / name).read_bytes()
        if hashlib.sha256(data).hexdigest() == digest:
            return data
    # Nobody expects this wait, so a terminal shows it even if no progress was asked for.
    with showing(True) if sys.stderr and sys.stderr.isatty() else nullcontext():
        data = build()
    if (found := hashlib.sha256(data).hexdigest()) != digest:
        raise RuntimeError(
            f"the Julia dictionary built here has digest {found[:8]}, not {digest[:8]}, so its files would "
            "not be portable; reinstall torchfractal and NumPy, or use another method"
        )
    with suppress(OSError, RuntimeError):
        # No kernel is kept in a folder that others can write.
        cache_folder().mkdir(0o755, parents=True, exist_ok=True)
        write_atomically(cache_folder() / name, data)
    return data
