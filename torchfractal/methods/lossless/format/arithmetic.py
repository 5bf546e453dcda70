"""A binary range coder. Each function writes the value given, or ignores it and returns the one read."""

from torchfractal.kernels.integer_simd import at, put
from torchfractal.kernels.jit import Array, Record, helper, inlined

PROBABILITY_BITS = 16
CERTAIN = 1 << PROBABILITY_BITS

_WINDOW_BYTES = 4
_WINDOW = 1 << 32
_KEPT_BITS = 24
_LEAST_RANGE = 1 << _KEPT_BITS
# One byte would end a code. With a second, few codes that were cut short look whole.
_TAIL_BYTES = 2
_TAIL_UNIT = 1 << 16


def start(model: Record, data: Array) -> None:
    model["range"] = _WINDOW - 1
    if not model["writing"]:
        model["low"] = int.from_bytes(data[:_WINDOW_BYTES].tobytes().ljust(_WINDOW_BYTES, b"\0"), "big")


def finish(model: Record, data: Array) -> bytes:
    """All that was written, ending in the least code of the interval that the tail can hold."""
    size, tail = int(model["position"]), -(-int(model["low"]) // _TAIL_UNIT)
    code = (int.from_bytes(data[:size].tobytes(), "big") << 8 * _TAIL_BYTES) + tail
    return code.to_bytes(size + _TAIL_BYTES, "big")


def is_finished(model: Record, data: Array) -> bool:
    """Whether the data ends just as ``finish`` would end it here."""
    return bool(model["position"] + _TAIL_BYTES == len(data) and model["low"] < _TAIL_UNIT)


@inlined
def has_run_out(model: Record, data: Array) -> bool:
    return model["position"] + _TAIL_BYTES > len(data)


@helper
def _shift(model: Record, data: Array) -> None:
    while model.range < _LEAST_RANGE:
        position, incoming = model.position, 0
        if not model.writing:
            if position + _WINDOW_BYTES < len(data):
                incoming = at(data, position + _WINDOW_BYTES)
        elif position < len(data):
            carried = model.low >> _KEPT_BITS
            put(data, position, carried & 255)
            while carried > 255 and position > 0:
                position -= 1
                carried = at(data, position) + 1
                put(data, position, carried & 255)
        model.low = (model.low & _LEAST_RANGE - 1) << 8 | incoming
        model.range <<= 8
        model.position += 1


@inlined
def code_bit(model: Record, data: Array, probability: int, bit: bool) -> bool:
    """A bit that is 1 with a ``probability`` from 1 to ``CERTAIN − 1``."""
    split = model.range * probability >> PROBABILITY_BITS
    low, rest = model.low, model.range - split
    bit = bit if model.writing else low < split
    unless = bit - 1  # a mask, since a branch on the bit would often be mispredicted
    model.low = low + ((split if model.writing else -split) & unless)
    model.range = split + (rest - split & unless)
    if model.range < _LEAST_RANGE:
        _shift(model, data)
    return bit


@inlined
def code_uniform(model: Record, data: Array, width: int, value: int) -> int:
    """A number of at most 16 bits, with all values equally likely."""
    model.range >>= width
    if model.writing:
        model.low += value * model.range
    else:
        value = min(model.low // model.range, (1 << width) - 1)
        model.low -= value * model.range
    if model.range < _LEAST_RANGE:
        _shift(model, data)
    return value
