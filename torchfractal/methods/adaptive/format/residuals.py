"""From a residual's coefficients to its DCT: a secondary transform, then the steps.

The DCT spreads a slanted edge or texture over many coefficients. A secondary transform, a learned orthonormal
matrix, gathers the lowest of them again. Transform ``1 + 8 b + s`` is basis ``b`` after symmetry ``s``, whose
bit 0 mirrors the block left to right, bit 1 top to bottom, and bit 2 then transposes it.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from torchfractal.kernels.jit import Array, zeros
from torchfractal.methods.adaptive.format.kernels import residuals as kernels
from torchfractal.methods.adaptive.format.limits import (
    BASES,
    LARGEST,
    MAX_FREQUENCIES,
    SECONDARY_DIAGONAL,
    SYMMETRIES,
)
from torchfractal.methods.adaptive.format.tables import shipped
from torchfractal.methods.adaptive.format.tree import frequencies
from torchfractal.methods.adaptive.format.weighting import Weighting, radii
from torchfractal.ops.constants import constant
from torchfractal.ops.dispatch import array_of, compilable, compiled
from torchfractal.ops.precision import matmul

_CPU = torch.device("cpu")


def dequantize(
    coefficients: Tensor, size: int, secondary: Tensor | None, weighting: Weighting | None
) -> Tensor:
    """The DCT ``[M, k, k]`` that ``coefficients`` stand for, given their ``secondary`` transforms ``[M]``."""
    if compilable(coefficients) and coefficients.dtype == torch.int32:
        octave, (step, slope) = size.bit_length() - 1, weighting or (None, None)
        return compiled(kernels.dequantize, coefficients, octave, secondary, step, slope, tables())
    spectra = coefficients.float()
    if secondary is not None:
        spectra = transformed(spectra, size, secondary, inverse=True)
    return spectra if weighting is None else spectra * weighting.steps(size)


def transformed(spectra: Tensor, size: int, secondary: Tensor, inverse: bool = False) -> Tensor:
    """``spectra`` ``[M, k, k]``, each through its own secondary transform."""
    device, flat = spectra.device, spectra.flatten(1)
    basis, symmetry = _basis_and_symmetry(device)[:, secondary.long()]
    turned, sign = places(size, device)[symmetry], signs(size, device)[symmetry]
    upright, matrices = places(size, device)[0].expand_as(turned), bases(size, device)
    lowest = flat.gather(1, upright) if inverse else flat.gather(1, turned) * sign
    # Every basis for every block takes far less memory than a matrix for each.
    every = torch.cat([lowest[None], matmul(lowest, matrices if inverse else matrices.mT)])
    chosen = every.gather(0, basis[None, :, None].expand_as(every[:1]))[0]
    result = flat.scatter(1, turned, chosen * sign) if inverse else flat.scatter(1, upright, chosen)
    return result.view_as(spectra)


@constant
def _basis_and_symmetry() -> Array:
    """``[2, transforms]``, with bases counted from 1. Transform 0 has neither, and changes nothing."""
    basis, symmetry = np.divmod(np.arange(1 + BASES * SYMMETRIES) + SYMMETRIES - 1, SYMMETRIES)
    symmetry[0] = 0
    return np.stack([basis, symmetry])


def lowest_frequencies(size: int) -> list[tuple[int, int]]:
    """Those that a secondary transform takes, diagonal by diagonal."""
    side = frequencies(size)
    return [
        (u, d - u) for d in range(1, SECONDARY_DIAGONAL + 1) for u in range(d + 1) if max(u, d - u) < side
    ]


@constant
def places(size: int) -> Array:
    """``[SYMMETRIES, n]``: where in a flat spectrum each input of a basis comes from."""
    (u, v), side = np.array(lowest_frequencies(size)).T, frequencies(size)
    return np.array([v * side + u if symmetry & 4 else u * side + v for symmetry in range(SYMMETRIES)])


@constant
def signs(size: int) -> Array:
    """``[SYMMETRIES, n]``: mirroring a block negates its odd frequencies."""
    u, v = np.divmod(array_of(places(size, _CPU)), frequencies(size))
    symmetry = np.arange(SYMMETRIES)[:, None]
    return (1 - 2 * ((v * symmetry + u * (symmetry >> 1)) & 1)).astype(np.float32)


@constant
def bases(size: int) -> Array:
    """``[BASES, n, n]``, with a row for each output. The two largest sizes share theirs."""
    return shipped(2, "secondary")[str(frequencies(size))]


@functools.cache
def tables() -> kernels.Tables:
    """All of the above for the kernels, by octave."""
    octaves, room = LARGEST.bit_length(), kernels.ROOM
    found = kernels.Tables(
        np.zeros((octaves, SECONDARY_DIAGONAL + 1), np.int64),
        np.zeros((octaves, SYMMETRIES, room), np.int16),
        zeros(octaves, SYMMETRIES, room),
        zeros(octaves, BASES, room, room),
        zeros(octaves, MAX_FREQUENCIES**2),
        zeros(octaves, room),
    )
    for octave in range(2, octaves):
        diagonals = list(map(sum, lowest_frequencies(size := 1 << octave)))
        found.counts[octave], count = (
            np.searchsorted(diagonals, range(SECONDARY_DIAGONAL + 1), "right"),
            len(diagonals),
        )
        found.places[octave, :, :count] = array_of(places(size, _CPU))
        found.signs[octave, :, :count] = array_of(signs(size, _CPU))
        found.bases[octave, :, :count, :count] = array_of(bases(size, _CPU))
        found.radii[octave, : frequencies(size) ** 2] = array_of(radii(size, _CPU)).ravel()
        found.input_radii[octave, :count] = found.radii[octave, found.places[octave, 0, :count]]
    return found
