"""Probabilities from integers alone: a context map by table look-up, and counts that adapt to each file."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchfractal.bitstream.rans import TOTAL
from torchfractal.kernels.integer_simd import constant_at
from torchfractal.kernels.jit import Array, Record, as_int, helper, inlined
from torchfractal.kernels.simd import count_at_most

SCORE_BITS = 4  # a score counts sixteenths of a context
COUNT_UNIT = 256  # what one observed token adds to a count
MOST_FEATURES = 5

# Room in the record below, for all elements together.
_MOST_ELEMENTS, _MOST_SCORES, _MOST_ENTRIES = 12, 18_944, 10_240
_SEARCHED = 32  # tokens that one vector comparison searches; a context's row is padded to a multiple of it

# Unsigned fields let the compiler drop Python's handling of negative indices.
MODEL_FIELDS = [
    ("tokens", np.uint32, _MOST_ELEMENTS),
    ("contexts", np.uint32, _MOST_ELEMENTS),
    ("first_row", np.uint32, _MOST_ELEMENTS),
    ("row_length", np.uint32, _MOST_ELEMENTS),
    ("first_score", np.uint32, (_MOST_ELEMENTS, MOST_FEATURES)),
    ("seen", np.int64, _MOST_ELEMENTS),  # symbols coded so far
    ("due", np.int64, _MOST_ELEMENTS),  # how many of them call for new frequencies
    ("scores", np.int16, _MOST_SCORES),
    ("counts", np.int64, _MOST_ENTRIES),  # a row for each context, and in it an entry for each token
    ("starts", np.uint16, _MOST_ENTRIES),  # of each entry's interval; TOTAL beyond the last token
]


class Prior(NamedTuple):
    """What is known of one element, or kind of symbol, before a file is opened.

    Each feature of a symbol's surroundings looks up a score. Their sum, an estimate of how large the symbol
    is likely to be, selects a context, which has its own counts.
    """

    scores: tuple[Array, ...]  # for each feature, the score of each of its values
    counts: Array  # [contexts, tokens]


def load_priors(model: Record, priors: Sequence[Prior | None]) -> None:
    """Fill a zeroed record that has ``MODEL_FIELDS``. An element that is never coded needs no prior."""
    score = entry = 0
    model["starts"] = TOTAL
    for element, prior in enumerate(priors):
        if prior is None:
            continue
        contexts, tokens = prior.counts.shape
        length = (tokens // _SEARCHED + 1) * _SEARCHED
        model["tokens"][element], model["contexts"][element] = tokens, contexts
        model["first_row"][element], model["row_length"][element] = entry, length
        rows = model["counts"][entry : entry + contexts * length].reshape(contexts, length)
        rows[:, :tokens] = prior.counts
        entry += contexts * length
        for feature, table in enumerate(prior.scores):
            model["first_score"][element, feature] = score
            model["scores"][score : score + len(table)] = table
            score += len(table)


@inlined
def context_row(model: Record, element: int, features: tuple[int, ...]) -> int:
    """Where the counts and intervals of the context that ``features`` select begin."""
    score = 0
    for feature in range(len(features)):
        first = constant_at(model.first_score, element * MOST_FEATURES + feature)
        score += constant_at(model.scores, first + features[feature])
    context = min(max(score >> SCORE_BITS, 0), constant_at(model.contexts, element) - 1)
    return constant_at(model.first_row, element) + context * constant_at(model.row_length, element)


@inlined
def token_at(model: Record, element: int, row: int, point: int) -> int:
    """The token whose interval holds ``point``."""
    begun = count_at_most(model.starts, row, point)
    if begun == _SEARCHED:
        for skipped in range(_SEARCHED, model.tokens[element], _SEARCHED):
            begun += count_at_most(model.starts, row + skipped, point)
    return begun - 1


@inlined
def observe(model: Record, element: int, entry: int) -> None:
    model.counts[entry] += COUNT_UNIT
    model.seen[element] += 1


@helper
def adapt(model: Record, element: int) -> None:
    """Fold what was seen into the intervals, each time that the number of symbols has about doubled."""
    if model.seen[element] < model.due[element]:
        return
    model.due[element] = 2 * model.seen[element] + 32
    tokens = as_int(model.tokens[element])
    shared = TOTAL - tokens  # every token keeps a frequency of 1, and shares the rest by its count
    for context in range(model.contexts[element]):
        row, total, running = model.first_row[element] + context * model.row_length[element], 0, 0
        for token in range(tokens):
            total += model.counts[row + token]
        # ⌊running × shared / total⌋ with one division a row: from a reciprocal, which is never too large.
        reciprocal = (shared << 40) // total
        for token in range(tokens):
            share = running * reciprocal >> 40
            while (share + 1) * total <= running * shared:
                share += 1
            model.starts[row + token] = token + share
            running += model.counts[row + token]
