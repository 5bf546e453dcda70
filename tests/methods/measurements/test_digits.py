import numpy as np
import pytest

from torchfractal import FormatError
from torchfractal.methods.measurements import digits

SHAPE = 2, 9, 14


def numbers_of(bits, noise):
    generator = np.random.default_rng(bits)
    ramp = np.arange(np.prod(SHAPE), dtype=np.uint64).reshape(SHAPE) * np.uint64((1 << bits) // 300)
    return (ramp + generator.integers(1 << noise, size=SHAPE, dtype=np.uint64)) & np.uint64((1 << bits) - 1)


@pytest.mark.parametrize("has_sign_bit", [False, True])
@pytest.mark.parametrize(("bits", "noise"), [(2, 2), (16, 3), (17, 0), (33, 20), (64, 1), (64, 64)])
def test_numbers_come_back(bits, noise, has_sign_bit):
    numbers, last = numbers_of(bits, noise), (1 << bits) - 1
    assert np.array_equal(digits.read(digits.write(numbers, last, has_sign_bit), SHAPE, last), numbers)


def test_a_number_beyond_the_grid_is_damage():
    with pytest.raises(FormatError, match="above the grid's last"):
        digits.read(digits.write(np.full(SHAPE, 7, np.uint64), 7, False), SHAPE, 6)


def test_a_cut_or_lengthened_payload_is_damage():
    payload = digits.write(numbers_of(33, 20), (1 << 33) - 1, False)
    for damaged in (*(payload[:length] for length in range(0, len(payload), 37)), payload + b"\0"):
        with pytest.raises(FormatError):
            digits.read(damaged, SHAPE, (1 << 33) - 1)
