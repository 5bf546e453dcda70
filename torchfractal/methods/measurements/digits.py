"""Whole numbers of up to 64 bits, as digits of at most 16 that are each coded as an image."""

import zlib

import numpy as np

from torchfractal._support.errors import FormatError
from torchfractal.bitstream.fields import Reader, inflate, varints
from torchfractal.images.picture import Shape
from torchfractal.kernels.jit import Array
from torchfractal.methods import lossless

# How a digit is coded. A folded one runs backwards wherever the next bit above it is set, so that a smooth
# image gives a smooth digit, as in a Gray code.
_DEFLATED, _UNFOLDED, _FOLDED = 0x00, 0x40, 0x80
_WIDTH = 0x3F  # the bits of the same byte that hold the digit's width
_WIDEST, _WIDEST_DEFLATED = 16, 8
_MOST_DIGITS = 10  # which bounds the time that a payload can take

# The bits that lie this far below a typical error of prediction are noise, which no model can shorten.
_PREDICTABLE_BITS = 4
_SAMPLED = 1 << 16  # numbers from the middle of the image, which show that error


def write(numbers: Array, last: int, has_sign_bit: bool) -> bytes:
    """Unsigned ``[C, H, W]`` of at most ``last``. A top bit that is a float's sign is a digit alone."""
    payload, shift = [], 0
    for coding, width in _choose_digits(numbers, max(last.bit_length(), 1), has_sign_bit):
        digit = (numbers >> shift).astype(np.uint16) & (mask := (1 << width) - 1)
        shift += width
        if coding == _FOLDED:
            digit ^= (numbers >> shift & 1).astype(np.uint16) * mask
        if coding == _DEFLATED:
            data = zlib.compress(digit.astype(np.uint8).tobytes())
        else:
            data = lossless.write(digit)[0]
        payload += [bytes([coding | width]), varints(len(data)), data]
    return b"".join(payload)


def read(payload: bytes, shape: Shape, last: int) -> Array:
    """Undo ``write``, or raise ``FormatError``."""
    reader, bits = Reader(payload), max(last.bit_length(), 1)
    digits: list[tuple[int, int, bytes]] = []
    while bits:
        head = reader.byte()
        coding, width = head & ~_WIDTH, head & _WIDTH
        widest = {_DEFLATED: _WIDEST_DEFLATED, _UNFOLDED: _WIDEST, _FOLDED: min(_WIDEST, bits - 1)}
        if not 0 < width <= min(widest.get(coding, 0), bits) or len(digits) == _MOST_DIGITS:
            raise FormatError(
                f"the measurements are damaged: digit {len(digits)} cannot be of the kind {head:#04x}"
            )
        digits.append((coding, width, reader.take(reader.varint())))
        bits -= width
    if reader.rest():
        raise FormatError("the measurements are damaged: other bytes follow them")

    numbers = np.zeros(shape, np.min_scalar_type(max(last, 1 << 8)))
    for coding, width, data in reversed(digits):
        digit = _read_digit(data, coding, shape)
        if int(digit.max()) >> width:
            raise FormatError(f"the measurements are damaged: a digit has more than its {width} bits")
        if coding == _FOLDED:
            digit = digit ^ (numbers & 1).astype(np.uint16) * ((1 << width) - 1)
        numbers <<= width
        numbers |= digit
    if int(numbers.max()) > last:
        raise FormatError(f"the measurements are damaged: a number is above the grid's last, {last}")
    return numbers


def _read_digit(data: bytes, coding: int, shape: Shape) -> Array:
    if coding != _DEFLATED:
        return lossless.read(data, shape, np.uint16)[0]
    count = shape[0] * shape[1] * shape[2]
    if len(digit := inflate(data, count, "digit of the measurements")) < count:
        raise FormatError("the measurements are damaged: a digit is too short")
    return np.frombuffer(digit, np.uint8).reshape(shape)


def _choose_digits(numbers: Array, bits: int, has_sign_bit: bool) -> list[tuple[int, int]]:
    """The coding and the width of each digit, from the lowest."""
    if bits <= _WIDEST and not has_sign_bit:
        return [(_UNFOLDED, bits)]
    magnitude = bits - has_sign_bit
    noise = min(_noise_bits(numbers & (1 << magnitude) - 1), magnitude - 1)
    digits = [(_DEFLATED, min(noise - low, _WIDEST_DEFLATED)) for low in range(0, noise, _WIDEST_DEFLATED)]
    digits += [(_FOLDED, min(magnitude - low, _WIDEST)) for low in range(noise, magnitude, _WIDEST)]
    digits[-1] = _UNFOLDED, digits[-1][1]
    return digits + [(_UNFOLDED, 1)] * has_sign_bit


def _noise_bits(numbers: Array) -> int:
    """How many low bits are as good as random, or are always the same, judged from a part of the image."""
    if numbers.size < 3:
        return 0
    run = numbers.reshape(-1)[max(numbers.size - _SAMPLED, 0) // 2 :][:_SAMPLED]
    errors = np.abs(np.diff(run.astype(np.float64), 2))
    typical = np.median(errors[errors > 0]) if errors.any() else 0
    return max(int(typical).bit_length() - _PREDICTABLE_BITS, 0)
