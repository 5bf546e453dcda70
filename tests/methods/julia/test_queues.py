import hashlib

import numpy as np

from torchfractal.methods.julia import queues, sets
from torchfractal.methods.julia.dictionary import julia_dictionary


def test_the_dictionary_is_pinned():
    digest = hashlib.sha256(julia_dictionary().blocks.tobytes()).hexdigest()
    assert digest == "186f12645080f16fb2801a9d0a1e65f267bf7c6a9df3e1db2c6c37be630caa14"


def test_a_short_build_is_pinned(monkeypatch):
    """A warm cache would hide a change to the recipe from the test above."""
    assert queues._SETS == 600
    monkeypatch.setattr(queues, "_SETS", 20)
    assert hashlib.sha256(queues.build()).hexdigest()[:16] == "357e52b67f849d66"


def test_escape_times_equal_those_of_unbounded_integers():
    def obvious(x, y, real, imaginary):
        for step in range(sets.MAX_ITERATIONS):
            if x * x + y * y > 4 * sets.ONE**2:
                return step
            x, y = (x * x - y * y) // sets.ONE + real, 2 * x * y // sets.ONE + imaginary
        return sets.MAX_ITERATIONS

    points = np.random.default_rng(0).integers(-2 * sets.ONE, 2 * sets.ONE, (4, 3000), np.int32)
    assert sets.escape_times(points[:2], points[2:]).tolist() == [obvious(*p) for p in points.T.tolist()]


def test_blocks_lie_in_the_queue_of_their_btc_value():
    blocks = julia_dictionary().blocks
    values, places = blocks.any(2).nonzero()
    members = blocks[values, places]
    assert len(members) > 400_000
    assert np.array_equal((members >= members.mean(1, keepdims=True)) @ (1 << np.arange(16)), values)


def test_duplicates_and_flat_blocks_are_left_out():
    edge = np.repeat([0, 0, 100, 100], 4).astype(np.uint8)
    ramp = np.repeat([0, 60, 120, 180], 4).astype(np.uint8)
    few = queues.Queues()
    few.insert(np.stack([edge, 2 * edge + 7, np.full_like(edge, 9), ramp]))
    assert np.array_equal(few.members(), [edge, ramp])
