import numpy as np
import pytest

from torchfractal.bitstream.entropy import EXTRA_BITS, FIRST_MAGNITUDE, Element, Parser, Writer
from torchfractal.bitstream.model import Model, Prior
from torchfractal.bitstream.rans import TOTAL

SIGNED, CHOICE = Element("signed", (2,)), Element("choice", (2,), choices=5)
PRIORS = {
    element.name: Prior((np.array([0, 16], np.int16),), np.full((2, element.token_count), 256))
    for element in (SIGNED, CHOICE)
}


def code(coder, signed, choices):
    for element, values in ((SIGNED, signed), (CHOICE, choices)):
        for where in np.array_split(np.arange(values.shape[1]), 20):
            places = (where + values.shape[1] * np.arange(len(values))[:, None]).ravel()
            owners = places // values.shape[1] if len(values) > 1 else None
            coder.code(element, values, places, owners, [places % values.shape[1] % 2])
    return coder.finish()


def round_trip(signed, choices):
    payloads = code(Writer(PRIORS, len(signed)), signed, choices)
    found = np.zeros_like(signed), np.zeros_like(choices)
    code(Parser(PRIORS, payloads), *found)
    assert np.array_equal(found[0], signed) and np.array_equal(found[1], choices)
    return payloads


@pytest.mark.parametrize("streams", [1, 3, 260])
def test_round_trip_with_the_same_bytes_alone_and_together(streams):
    rng = np.random.default_rng(0)
    signed = (rng.laplace(size=(streams, 600)) * (np.arange(streams)[:, None] % 7 + 0.1) ** 3).astype(int)
    choices = rng.integers(5, size=(streams, 90))
    payloads = round_trip(signed, choices)
    for stream in {0, streams // 2, streams - 1}:
        assert round_trip(signed[[stream]], choices[[stream]]) == [payloads[stream]]


def test_both_ends_of_every_token():
    ends = np.concatenate([FIRST_MAGNITUDE, FIRST_MAGNITUDE + (1 << EXTRA_BITS) - 1])
    assert SIGNED.tokens(ends).tolist() == [*range(len(EXTRA_BITS))] * 2
    assert ends.max() > 255 * 4 * 64 * 2**10  # a whole block at full contrast, at a 16-bit image's step
    round_trip(np.stack([ends, -ends]).astype(np.int32), np.zeros((2, 1), int))


def test_counts_adapt_to_each_context():
    alternating = np.arange(8000)[None] % 2 * 4
    (payload,) = round_trip(np.zeros((1, 1), int), alternating)
    assert 8 * len(payload) < 0.1 * 8000 * np.log2(5)


def test_every_token_stays_codable_and_both_finders_agree():
    model = Model(PRIORS["choice"], 1)
    model.observe(np.full(100_000, 5), None)
    model.rows([np.zeros(1, int)], None)
    table = model.frequencies.reshape(3, 5)
    assert (table.sum(1) == TOTAL).all() and table[1:].min() == 1
    points = np.arange(3 * TOTAL)
    assert np.array_equal(model.finder(1)(points), model.finder(10**6)(points))
