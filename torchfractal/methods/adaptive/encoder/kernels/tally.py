"""The rough cost of blocks of coefficients."""

from torchfractal.kernels.jit import Array, empty, kernel
from torchfractal.kernels.logarithm import log2
from torchfractal.kernels.simd import LANES, fma, load, splat, total
from torchfractal.methods.adaptive.encoder.constants import SURVEY_BIT, SURVEY_ERROR, SURVEY_THRESHOLD


def tally(values: Array, step: Array, slope: Array, radii: Array, place_bits: Array, scale: float) -> Array:
    tallies = empty(4, len(values))
    _tally(values, step, slope, radii, place_bits, scale, tallies)
    return tallies


@kernel
def _tally(
    values: Array, step: Array, slope: Array, radii: Array, place_bits: Array, scale: float, tallies: Array
) -> None:
    for block in range(len(values)):
        weighted = error = bits = significant = splat(0)
        for at in range(0, len(radii), LANES):
            steps = fma(load(radii, at), slope[block], 1) * step[block]
            value, weight = load(values, block * len(radii) + at), steps * steps
            energy = value * value * scale / weight
            odds = fma(energy * energy, SURVEY_THRESHOLD**-4, 1)
            chance = 1 - 1 / odds
            left = fma(chance, SURVEY_ERROR, energy / odds)
            weighted, error, significant = weighted + left, fma(left, weight, error), significant + chance
            bits += fma(log2(odds), 0.25, chance * load(place_bits, at))
        tallies[0, block], tallies[1, block] = total(fma(bits, SURVEY_BIT, weighted)), total(error)
        tallies[2, block], tallies[3, block] = total(bits), total(significant)
