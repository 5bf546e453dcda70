"""Probabilities from integers alone: contexts by table look-up, and counts that adapt to each file."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from torchfractal.bitstream.fields import Integers
from torchfractal.bitstream.rans import TOTAL, tally

Array: TypeAlias = NDArray[Any]

SCORE_BITS = 4  # a score counts sixteenths of a context
COUNT_UNIT = 256  # what one observed token adds to a count

# Building a look-up table costs about as much as one binary search for this many of its entries.
_ENTRIES_PER_SEARCH = 600


class Prior(NamedTuple):
    """What is known of one kind of symbol before a file is opened.

    Each feature of a symbol's surroundings looks up a score. Their sum, an estimate of how large the symbol
    is likely to be, selects a context, which has its own counts.
    """

    scores: tuple[Array, ...]  # for each feature, the score of each of its values
    counts: Array  # [contexts, tokens]

    def contexts(self, features: Sequence[Array]) -> Integers:
        score = self.scores[0].take(features[0])
        for table, feature in zip(self.scores[1:], features[1:], strict=True):
            score += table.take(feature)
        score >>= SCORE_BITS
        return np.arange(len(self.counts)).take(score, mode="clip")


class Model:
    """The frequencies of one kind of symbol in each of ``B`` streams, as the flat table that rANS reads.

    A row is a context of a stream, and an entry a token of a row. Row 0 is for idle lanes.
    """

    def __init__(self, prior: Prior, streams: int) -> None:
        self.prior = prior
        self.context_count, self.token_count = prior.counts.shape
        self._counts = np.tile(prior.counts.astype(np.int64), (streams, 1, 1))
        self._seen, self._due = np.zeros((2, streams), np.int64)
        self._unlearned: list[Integers] = []
        self._lookup: Array | None = None
        self._frequencies = np.zeros((1 + streams * self.context_count, self.token_count), np.int64)
        self._frequencies[0, 0] = TOTAL
        self.frequencies = self._frequencies.ravel()
        self._rebuild(np.ones(streams, bool))

    def rows(self, features: Sequence[Array], streams: Array | None) -> Integers:
        """The row of each symbol of a round."""
        if (due := self._seen >= self._due).any():
            self._rebuild(due)
        contexts = self.prior.contexts(features)
        if streams is None:
            return contexts + 1
        return contexts + 1 + streams.astype(np.int64) * self.context_count

    def observe(self, entries: Integers, streams: Array | None) -> None:
        """Count a round's symbols."""
        self._unlearned.append(entries)
        self._seen += tally(streams, len(entries), len(self._seen))

    def finder(self, searches: int) -> Any:
        """A function from points to the entries that hold them, for about this many points."""
        if self._lookup is None and searches * _ENTRIES_PER_SEARCH > len(self._frequencies) * TOTAL:
            entries = np.arange(len(self.frequencies))
            self._lookup = np.repeat(entries.astype(np.min_scalar_type(len(entries))), self.frequencies)
        if self._lookup is None:
            ends = self.starts + self.frequencies
            return lambda points: ends.searchsorted(points, "right")
        return self._lookup.take

    def _rebuild(self, due: Array) -> None:
        """Fold what was seen into the frequencies. A stream does so each time it has doubled."""
        if self._unlearned:
            seen = np.bincount(np.concatenate(self._unlearned), minlength=len(self.frequencies))
            self._counts += COUNT_UNIT * seen[self.token_count :].reshape(self._counts.shape)
            self._unlearned.clear()
        # Every token keeps a frequency of 1, and shares the rest in proportion to its count.
        running = self._counts[due].cumsum(2)
        shares = running * (TOTAL - self.token_count) // running[..., -1:]
        shares[..., 1:] -= shares[..., :-1].copy()
        self._frequencies[1:].reshape(self._counts.shape)[due] = shares + 1
        self.starts = self.frequencies.cumsum() - self.frequencies
        self._due[due] = self._seen[due] * 2 + 32
        self._lookup = None
