"""Building the dictionary: blocks of Julia sets, queued by BTC value, in integers and in a fixed order.

Files name these blocks, so any change here is a change of the format.
"""

from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from torchfractal._support.progress import track
from torchfractal.methods.julia.sets import Fixed, julia_set, mandelbrot_points

Blocks: TypeAlias = NDArray[np.uint8]

BLOCK = 4
PIXELS = BLOCK * BLOCK
QUEUES = 1 << PIXELS
PLACES = 10  # in a queue: the paper's K

# The paper's H, its primes for making new blocks from old, and its least distortion within a queue.
_SPREAD = 479
_PRIMES = (4273, 4283, 4289)
_LEAST_DISTORTION = 30

# These bound the time of a build; the paper takes every Mandelbrot point and every block.
_SETS = 600
_SETS_AT_ONCE = 10
_TRIES = 3  # blocks that a queue considers from one insertion
_POINT_STRIDE = 4099  # a prime, so that successive points lie far apart and none repeats


def btc_values(blocks: Blocks) -> NDArray[np.uint16]:
    """For ``[n, 16]``, the numbers whose bit ``i`` says that pixel ``i`` is at least its block's mean."""
    wide = blocks.astype(np.int16)
    bright = wide * PIXELS >= np.einsum("np->n", wide)[:, None]
    return np.packbits(bright.ravel(), bitorder="little").view("<u2")


def energies(blocks: Blocks) -> NDArray[np.int64]:
    """16 times the sum of squares about the mean, ``[...]``, of flat blocks ``[..., 16]``."""
    return _covariances(blocks, blocks)


class Queues:
    """For each BTC value, up to ``PLACES`` unlike blocks. A free place holds the flat block of zeros."""

    def __init__(self) -> None:
        self.blocks = np.zeros((QUEUES, PLACES, PIXELS), np.uint8)
        self.lengths = np.zeros(QUEUES, np.int64)
        self._energies = np.zeros((QUEUES, PLACES), np.int64)

    def members(self) -> Blocks:
        """The blocks ``[n, 16]`` taken so far, queue by queue."""
        return self.blocks[np.arange(PLACES) < self.lengths[:, None]]

    def insert(self, blocks: Blocks) -> None:
        """Let each queue with room consider the first few of ``[n, 16]`` that belong to it, in order."""
        values = btc_values(blocks)
        (wanted,) = ((self.lengths[values] < PLACES) & (values != QUEUES - 1)).nonzero()
        wanted = wanted[np.argsort(values[wanted], kind="stable")]
        turns = np.arange(len(wanted)) - np.searchsorted(values[wanted], values[wanted])
        for turn in range(_TRIES):
            now = wanted[turns == turn]
            self._admit(blocks[now], values[now])

    def _admit(self, blocks: Blocks, values: NDArray[np.uint16]) -> None:
        """Append each block, at most one a queue, unless a member fits it within the least distortion."""
        block_energies, queued_energies = energies(blocks), np.maximum(self._energies[values], 1)
        covariances = _covariances(self.blocks[values], blocks[:, None])
        # The least-squares fit leaves (energy − covariance² / queued energy) / 16² a pixel.
        unlike = (block_energies[:, None] - _LEAST_DISTORTION * PIXELS**2) * queued_energies > covariances**2
        taken = unlike.all(1) & (self.lengths[values] < PLACES)
        values = values[taken]
        self.blocks[values, self.lengths[values]] = blocks[taken]
        self._energies[values, self.lengths[values]] = block_energies[taken]
        self.lengths[values] += 1


def build() -> bytes:
    """The dictionary ``[QUEUES, PLACES, 16]``, a byte a pixel."""
    points, queues = mandelbrot_points(), Queues()
    chosen = points.T[np.arange(_SETS) * _POINT_STRIDE % points.shape[1]]
    for some in track(np.split(chosen, _SETS // _SETS_AT_ONCE), "building the Julia dictionary"):
        queues.insert(np.concatenate([_domains(julia_set(c)) for c in some]))
    for prime in track(_PRIMES, "filling the Julia dictionary"):
        queues.insert(queues.members() * np.uint8(prime % 256))  # bytes wrap, which is the paper's mod 256
    return queues.blocks.tobytes()


def _domains(times: Fixed) -> Blocks:
    """The 8×8 blocks at every second pixel of a Julia set, as grey levels contracted to ``[n, 16]``."""
    grey = times * _SPREAD % 256
    contracted = (grey[::2, ::2] + grey[::2, 1::2] + grey[1::2, ::2] + grey[1::2, 1::2]) // 4
    return sliding_window_view(contracted.astype(np.uint8), (BLOCK, BLOCK)).reshape(-1, PIXELS)


def _covariances(first: Blocks, second: Blocks) -> NDArray[np.int64]:
    """16 times the inner products of centred blocks ``[..., 16]``, which broadcast."""
    products = np.einsum("...p,...p->...", first, second, dtype=np.int32)
    sums = [np.einsum("...p->...", blocks, dtype=np.int32) for blocks in (first, second)]
    return np.asarray(PIXELS * products - sums[0] * sums[1], np.int64)
