"""The static layout's parser, on random trees and on payloads that no writer makes."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest
import torch

from experiments.random_trees import file_of_tree, random_shape, random_tree
from tests.golden.make import FOLDERS
from tests.inside import symbols_of
from torchfractal import FormatError, FractalCode, decode
from torchfractal.bitstream import container, tans
from torchfractal.bitstream.fields import varints
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.format.static import elements, tables
from torchfractal.methods.adaptive.format.static.elements import (
    COEFFICIENT,
    DOMAIN,
    GAIN,
    LAST,
    ROOT,
    SECONDARY,
    SHAPE,
    SOURCE,
    SPLIT,
    STEP_SCALE,
    first_table,
)

HUGE = 1, 13_000, 13_000
HUGE_ROOTS = 204 * 204
ONE_BAND = 35


def stream(*runs):
    """Each run is an element, its symbols' contexts and their values. It takes the first set of tables."""
    pairs = [np.broadcast_arrays(first_table(e, 0) + np.array(c), np.array(v, int)) for e, c, v in runs]
    return tans.write(tables.shipped().transitions, pairs)


def crafted(shape, streams, sets=bytes(5), bias=0, band=ONE_BAND, residual=True):
    """A file with secondary transforms and weights. ``streams`` starts with their lengths."""
    head = bytes([0x99, 8, 8, 64, 44, 0, 0, *[128] * shape[0], *[0] * 3 * (shape[0] >= 3)])
    body = Adaptive(residual=residual, fast_decode=True).pack() + head + sets + bytes([bias, band]) + streams
    return container.pack(container.Header(Adaptive.tag, shape, None, None, version=4), body)


def one_leaf(changes, **head):
    """A grey image of 8×8 with every element that a leaf can have, after ``changes`` to their values."""
    values = {
        SPLIT: 0,
        LAST: 1,
        GAIN: 3,
        SOURCE: 0,
        DOMAIN: 0,
        ROOT: 0,
        SECONDARY: 0,
        STEP_SCALE: 0,
        SHAPE: 0,
    }
    contexts = {
        SPLIT: 4,
        LAST: 2,
        GAIN: 2,
        SOURCE: 0,
        DOMAIN: 1,
        ROOT: 0,
        SECONDARY: 1,
        STEP_SCALE: 8,
        SHAPE: 8,
    }
    values |= changes
    if values[SOURCE] in (2, 3):
        del contexts[DOMAIN]
    runs = [(element, context, [values[element]]) for element, context in contexts.items()]
    arrays, shape = tables.shipped().arrays, values[SHAPE] % elements.SHAPES
    sums = int(arrays["by_last"][0, 0, 1, 1, 1]) + arrays["by_shape"][
        int(values[SECONDARY] > 0), shape, 1
    ].astype(int)
    bias = (head.get("bias", 0) ^ 128) - 128
    levels = ((sums[[0, 1], [1, 0]] + 2 * bias + 128) // 8).clip(0, elements.LEVELS - 1)
    return crafted((1, 8, 8), stream(*runs, (COEFFICIENT, levels, values.get(COEFFICIENT, 5))), **head)


@contextmanager
def refused_within(megabytes):
    tracemalloc.start()
    try:
        with pytest.raises(FormatError):
            yield
        assert tracemalloc.get_traced_memory()[1] < megabytes << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("seed", range(24))
def test_random_trees_come_back(seed):
    shape = random_shape(rng := np.random.default_rng(seed))
    tree = random_tree(shape, rng, wild=seed % 2)
    found = symbols_of(FractalCode(file_of_tree(tree, shape))).tree
    assert (found.tools, list(found.heads)) == (tree.tools, tree.heads)
    assert all(map(torch.equal, (found.roots, *found.tiers.tensors), (tree.roots, *tree.tiers.tensors)))


@pytest.mark.parametrize(
    ("element", "highest"), [(SOURCE, 1), (DOMAIN, 127), (SECONDARY, 64), (STEP_SCALE, 11), (SHAPE, 31)]
)
def test_the_highest_value_of_an_element_is_read_and_the_next_is_refused(element, highest):
    assert decode(one_leaf({element: highest})).shape == (1, 8, 8)
    for value in (highest + 1, 256, -1, -256, 1 << 27):
        with pytest.raises(FormatError, match="impossible symbol"):
            decode(one_leaf({element: value}))


@pytest.mark.parametrize(
    "changes", [{SPLIT: 2}, {SPLIT: 256}, {SPLIT: -1}, {LAST: 16}, {LAST: 257}, {GAIN: -3}], ids=str
)
def test_other_values_outside_their_range_are_refused(changes):
    with pytest.raises(FormatError, match="impossible symbol"):
        decode(one_leaf(changes))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("bias", [0, 127, 128])
def test_huge_escapes_under_any_bias_give_a_finite_picture(sign, bias):
    most = (1 << 28) - 1
    data = one_leaf({GAIN: most, ROOT: sign * most, STEP_SCALE: 11, COEFFICIENT: -sign * most}, bias=bias)
    assert decode(data, dtype=torch.float32).isfinite().all()


@pytest.mark.parametrize("element", [e for e in range(SHAPE + 1) if elements.SETS[e] < 16])
def test_a_set_that_does_not_exist_is_refused(element):
    sets = (int(elements.SETS[element]) << 4 * element).to_bytes(5, "little")
    with pytest.raises(FormatError, match="impossible tables"):
        decode(one_leaf({}, sets=sets))


def test_bands_are_at_least_as_tall_as_roots():
    assert torch.equal(decode(one_leaf({}, band=3)), decode(one_leaf({})))
    for band in (0, 2, 36, 64, 255):
        with pytest.raises(FormatError, match="impossible tables or bands"):
            decode(one_leaf({}, band=band))


def test_a_payload_cut_anywhere_or_extended_is_refused():
    header, body = container.unpack((FOLDERS[4] / "static-bands.frac").read_bytes())
    body = body.rest()
    for damaged in [*(body[:length] for length in range(len(body))), body + bytes(1)]:
        with pytest.raises(FormatError):
            decode(container.pack(header, damaged))


def test_a_crop_skips_the_bands_that_it_does_not_need():
    sound = (FOLDERS[4] / "static-bands.frac").read_bytes()
    header, body = container.unpack(sound)
    data = container.pack(header, body.rest() + bytes(1))  # Only the last band is damaged.
    assert torch.equal(decode(data, crop=(0, 0, 8, 8)), decode(sound, crop=(0, 0, 8, 8)))
    for read in decode, FractalCode.from_bytes, lambda data: decode(data, crop=(240, 0, 8, 8)):
        with pytest.raises(FormatError, match="where their band does"):
            read(data)


@pytest.mark.parametrize("residual", [False, True])
@pytest.mark.parametrize("filling", [b"\x00", b"\xff", b"\x55"])
@pytest.mark.parametrize("length", [0, 5, 200])
def test_a_tiny_payload_for_a_huge_image_is_refused_in_little_memory(length, filling, residual):
    with refused_within(50):
        decode(crafted(HUGE, filling * length, residual=residual))


@pytest.mark.parametrize(
    "lengths", [b"", bytes(500), varints(5) * 203, varints(1 << 34) * 203], ids=["none", "0", "5", "huge"]
)
@pytest.mark.parametrize("shape", [HUGE, (1, 2_000_000, 64)], ids=str)
def test_bands_that_do_not_fit_are_refused_in_little_memory(shape, lengths):
    with refused_within(1):
        decode(crafted(shape, lengths + bytes(100), band=6))


def test_a_tree_that_splits_until_its_bytes_end_gets_room_only_for_the_blocks_so_far():
    counts = [HUGE_ROOTS, 4 * HUGE_ROOTS]
    data = crafted(HUGE, stream(*((SPLIT, 10 - 2 * tier, [1] * count) for tier, count in enumerate(counts))))
    with refused_within(600):  # All its 14 million blocks would take 1,400 MB.
        decode(data)


@pytest.mark.parametrize("residual", [False, True])
def test_a_tree_with_every_block_is_read(residual):
    counts, smallest = [4**tier for tier in range(4 if residual else 6)], 4 ** (4 if residual else 6)
    splits = [(SPLIT, 10 - 2 * tier, [1] * count) for tier, count in enumerate(counts)]
    leaves = [(element, 0, [0] * smallest * residual) for element in (LAST, GAIN)]
    contexts = [2 * context + part // 2 for _, context, ones in splits for _ in ones for part in range(3)]
    data = crafted(
        (1, 64, 64),
        stream(*splits, *leaves, (ROOT, 0, [64]), (elements.DETAIL, contexts, 0)),
        residual=residual,
    )
    assert decode(data).unique().tolist() == [129]
