"""A bit under one context, whose probability is the mean of its recent bits."""

import numpy as np

from torchfractal.kernels.integer_simd import at, integer
from torchfractal.kernels.jit import Array, Record, inlined
from torchfractal.methods.lossless.format.arithmetic import CERTAIN, PROBABILITY_BITS, code_bit
from torchfractal.methods.lossless.format.contexts import locate

COUNTER_BITS = 24
_COUNT_LIMIT = 511  # sizes are within 0.1% from 255 to 1023
_RATES = (2 * CERTAIN // (2 * np.arange(_COUNT_LIMIT + 1) + 3)).astype(np.uint16)  # 1 / (count + 1.5)


@inlined
def code_adapting(
    model: Record, data: Array, probability: int, count: int, bit: bool
) -> tuple[bool, int, int]:
    """The bit, and the counter's next probability and count."""
    bit = code_bit(model, data, probability >> COUNTER_BITS - PROBABILITY_BITS | 1, bit)
    target = bit * ((1 << COUNTER_BITS) - 1)
    probability += (target - probability) * at(_RATES, count) >> PROBABILITY_BITS
    return bit, probability, count + (count < _COUNT_LIMIT)


@inlined
def code_counted(model: Record, data: Array, counters: Array, hashed: int, bit: bool) -> bool:
    index, check = locate(hashed, len(counters))
    counter = counters[np.uint64(index)]
    if counter.check != check:
        counter.check, counter.count, counter.probability = check, 0, 1 << COUNTER_BITS - 1
    bit, counter.probability, counter.count = code_adapting(
        model, data, integer(counter.probability), integer(counter.count), bit
    )
    return bit
