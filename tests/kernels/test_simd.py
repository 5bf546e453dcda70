"""Vectors of each width, and transposition, against NumPy."""

import numpy as np
import pytest

from torchfractal.kernels import simd
from torchfractal.kernels.jit import helper, kernel

UNTOUCHED = 77


@helper
def _operate(zeros, source, rows):
    a, b = simd.load_like(zeros, source, 1), simd.load_like(zeros, source, 1 + simd.lanes_of(zeros))
    results = (
        simd.fma(a, b, 3) - a * 2,
        simd.maximum(a, b),
        simd.where_less(a, 0, b, 5),
        simd.evens(a, b),
        simd.odds(a, b),
        simd.zip_low(a, b),
        simd.zip_high(a, b),
        simd.delayed(a, b),
        simd.lane_numbers_like(a),
        zeros + simd.total(a),
        zeros + simd.largest(a),
    )
    for number in range(len(results)):
        simd.store(rows, number * rows.shape[1], results[number])


@kernel
def _at_each_width(source, rows):
    _operate(simd.four_zeros(), source, rows[0])
    _operate(simd.eight_zeros(), source, rows[1])
    _operate(simd.sixteen_zeros(), source, rows[2])


@kernel
def _transpose(source, at, target, to):
    simd.transpose(source, at, source.shape[1], target, to, target.shape[1])


def test_vectors_of_each_width_compute_alike_and_write_only_their_lanes():
    source = np.random.default_rng(0).integers(-50, 50, 33).astype(np.float32)
    _at_each_width(source, found := np.full((3, 11, 17), UNTOUCHED, np.float32))
    for lanes, rows in zip((4, 8, 16), found, strict=True):
        a, b = (both := source[1 : 1 + 2 * lanes]).reshape(2, lanes)
        zipped = np.stack([a, b], 1).reshape(2, lanes)
        lane_by_lane = a * b + 3 - a * 2, np.maximum(a, b), np.where(a < 0, b, 5)
        moved = both[::2], both[1::2], *zipped, [b[0], *a[:-1]]
        expected = *lane_by_lane, *moved, range(lanes), [a.sum()] * lanes, [a.max()] * lanes
        assert np.array_equal(rows[:, :lanes], expected) and (rows[:, lanes:] == UNTOUCHED).all()


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
@pytest.mark.parametrize(("margin", "target_margin"), [(0, 0), (3, 0), (1, 21)])
def test_transposing_moves_one_tile(dtype, margin, target_margin):
    source = np.random.default_rng(0).integers(256, size=(16 + margin, 16 + margin)).astype(dtype)
    expected = np.full((16, 16 + target_margin), UNTOUCHED, dtype)
    _transpose(source, margin * (len(source) + 1), found := expected.copy(), target_margin)
    expected[:, target_margin:] = source[margin:, margin:].T
    assert np.array_equal(found, expected)
