"""The CPU's drawing against the tensor code that defines it, on coded pictures and on random trees."""

import random
from functools import cache, partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from experiments.fuzz import random_view
from experiments.random_trees import file_of_tree, random_shape, random_tree
from tests.pictures import photo, screenshot
from tests.twins import twins
from torchfractal import decode, encode
from torchfractal.images.view import Rectangle
from torchfractal.methods import Adaptive

PICTURES = {
    "models": lambda: encode(photo(300, 210), Adaptive(2, tune="models"), quality=90),
    "filtered": lambda: encode(photo(150, 140, channels=4), Adaptive(2), quality=40),
    "pure": lambda: encode(photo(70, 150), Adaptive(2, residual=False, fast_decode=True)),
    "screenshot": lambda: encode(screenshot(100, 150), Adaptive(2, fast_decode=True), quality=50),
}
every_file = pytest.mark.parametrize("name", [*PICTURES, *range(16)])


@cache
def file_and_size(name):
    """Bytes, so that each decode parses only the bands that it needs."""
    if name in PICTURES:
        code = PICTURES[name]()
        return code.to_bytes(), code.shape[1:]
    shape = random_shape(rng := np.random.default_rng(name))
    return file_of_tree(random_tree(shape, rng), shape), shape[1:]


@every_file
def test_any_view_is_what_the_tensor_code_draws(name):
    (data, size), rng = file_and_size(name), random.Random(name)
    for view in [{}, *(random_view(*size, rng) for _ in range(5))]:
        found, expected = twins(partial(decode, data, dtype=torch.float32, **view))
        assert_close(255 * found, 255 * expected, atol=0.05, rtol=0)
        assert_close(decode(data, **view).float(), 255 * expected, atol=0.55, rtol=0)


@every_file
@pytest.mark.parametrize("settings", [{}, {"dtype": torch.float32}, {"passes": 2}], ids=str)
def test_a_crop_is_exactly_that_part_of_the_whole(name, settings):
    (data, size), rng = file_and_size(name), random.Random(name)
    whole = decode(data, **settings)
    crops = filter(None, (random_view(*size, rng)["crop"] for _ in range(12)))
    for crop in [(0, 0, 1, 1), (size[0] - 1, size[1] - 1, 1, 1), *crops]:
        assert torch.equal(decode(data, crop=crop, **settings), Rectangle(*crop).cut(whole)), crop
