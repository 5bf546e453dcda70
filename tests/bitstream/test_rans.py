import numpy as np
import pytest

from torchfractal._support.errors import FormatError
from torchfractal.bitstream import rans

# Entry 0 is the idle lanes' row; the other four are the alphabet of row 1.
FREQUENCIES = np.array([rans.TOTAL, 1, 383, 4000, 12000])
STARTS = FREQUENCIES.cumsum() - FREQUENCIES


def drawn(count, seed=0):
    return 1 + np.random.default_rng(seed).choice(4, count, p=FREQUENCIES[1:] / rans.TOTAL)


def as_round(entries, streams=None):
    return rans.Round(STARTS[entries] - rans.TOTAL, FREQUENCIES[entries], streams)


def read(decoder, count, streams=None):
    def find(points):
        return STARTS.searchsorted(points, "right") - 1

    return decoder.read(np.ones(count, np.int64), streams, STARTS, FREQUENCIES, find)


def bits(count):
    return np.random.default_rng(count).integers(2, size=count, dtype=np.uint8)


@pytest.mark.parametrize("count", [1, 383, 384, 5000, 530_000])
@pytest.mark.parametrize("raw_count", [0, 24, 25, 999])
def test_round_trip(count, raw_count):
    entries, raw = drawn(count), bits(raw_count)
    decoder = rans.Decoder(rans.encode([as_round(entries)], [raw]))
    assert np.array_equal(read(decoder, count), entries)
    assert np.array_equal(decoder.raw_bits(np.array([raw_count])), raw)


def test_size_is_near_the_entropy():
    entries = drawn(50_000)
    (payload,) = rans.encode([as_round(entries)], [bits(5000)])
    ideal = 5000 - np.log2(FREQUENCIES[entries] / rans.TOTAL).sum()
    assert ideal < 8 * len(payload) < 1.02 * ideal


def test_streams_are_coded_as_if_alone():
    entries, raw = drawn(4000), [bits(0), bits(300), bits(7)]
    streams = np.random.default_rng(1).choice(3, 4000, p=[0.02, 0.78, 0.2])
    payloads = rans.encode([as_round(entries, streams)], raw)
    assert payloads == [rans.encode([as_round(entries[streams == s])], [raw[s]])[0] for s in range(3)]
    decoder = rans.Decoder(payloads)
    assert np.array_equal(read(decoder, 4000, streams), entries)
    assert np.array_equal(decoder.raw_bits(np.array([0, 300, 7])), np.concatenate(raw))


def test_cut_and_lengthened_payloads_are_refused():
    (payload,) = rans.encode([as_round(drawn(200))], [bits(60)])
    for damaged in [*(payload[:length] for length in range(len(payload))), payload + b"\0"]:
        with pytest.raises(FormatError):
            decoder = rans.Decoder([damaged])
            read(decoder, 200)
            decoder.raw_bits(np.array([60]))
