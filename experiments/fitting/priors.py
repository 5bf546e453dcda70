"""Fit the entropy coder's priors, and the costs that the encoder plans with, to coded trees."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import torch

from torchfractal.bitstream.entropy import EXTRA_BITS, Element
from torchfractal.bitstream.fields import Integers
from torchfractal.bitstream.model import COUNT_UNIT, SCORE_BITS, Array, Prior
from torchfractal.methods.adaptive.format import payload, syntax, wavefront
from torchfractal.methods.adaptive.format.tables import Tools
from torchfractal.methods.adaptive.format.tree import Tree, quarters

ELEMENTS = (
    syntax.SPLIT,
    syntax.REACH,
    syntax.GAIN,
    syntax.DOMAIN,
    syntax.ROOT,
    syntax.DETAIL,
    wavefront.COEFFICIENT,
)

# Contexts of each element, and how many observed symbols a context's prior is worth. Lower weights
# follow unusual images sooner, and cost photographs a little.
_CONTEXTS = {"split": 24, "reach": 24, "gain": 16, "root": 4, "detail": 24, "coefficient": 40}
_WEIGHTS = {"split": 48, "reach": 96, "gain": 96, "domain": 1536, "root": 8, "detail": 96, "coefficient": 192}
_RIDGE, _SWEEPS = 4.0, 8


class Recorder:
    """A coder that keeps every token and its features."""

    def __init__(self) -> None:
        self.rounds: dict[str, list[Array]] = defaultdict(list)

    def code(
        self, element: Element, values: Array, where: Array, streams: Array | None, features: Sequence[Array]
    ) -> Integers:
        tokens = element.tokens(values.take(where))
        self.rounds[element.name].append(np.stack([tokens, *features]).astype(np.int16))
        return tokens


def fit_priors(trees: Sequence[Tree], tools: Tools) -> dict[str, Array]:
    """The arrays of ``priors.npz`` for one set of tools."""
    recorder = Recorder()
    for tree in trees:
        payload.describe(tree, tools, recorder)
    arrays: dict[str, Array] = {}
    for element in ELEMENTS:
        if element.name in recorder.rounds:
            tokens, *features = np.concatenate(recorder.rounds.pop(element.name), 1).astype(np.intp)
            prior = _fit_prior(element, tokens, features)
            arrays |= {f"{tools.name}/{element.name}/score{i}": table for i, table in enumerate(prior.scores)}
            arrays[f"{tools.name}/{element.name}/counts"] = prior.counts
    return arrays


def _fit_prior(element: Element, tokens: Array, features: list[Array]) -> Prior:
    contexts = _CONTEXTS.get(element.name, element.features[0])
    if element.name in _CONTEXTS:
        tables = _regress(element, tokens, features)
        score = sum(table[feature] for table, feature in zip(tables, features, strict=True))
        low, high = np.quantile(score, [0.003, 0.9995])
        tables[0] -= low
        tables = [table * (contexts / max(high - low, 1e-3)) for table in tables]
    else:  # domains have no order, so their one feature is the context
        tables = [np.arange(contexts) + 0.5]
    scores = tuple((table * (1 << SCORE_BITS)).round().astype(np.int16) for table in tables)
    entries = Prior(scores, np.zeros((contexts, 1))).contexts(features) * element.token_count + tokens
    counts = (
        np.bincount(entries, minlength=contexts * element.token_count).reshape(contexts, -1).astype(float)
    )
    # For contexts that were hardly seen.
    counts += 2 * (counts.sum(0) + 1) / (counts.sum() + element.token_count)
    counts *= _WEIGHTS[element.name] * COUNT_UNIT / counts.sum(1, keepdims=True)
    return Prior(scores, counts.round().astype(np.int32))


def _regress(element: Element, tokens: Array, features: list[Array]) -> list[Array]:
    """An additive model of the tokens' log mean (geometric) or log odds (binomial), by Newton backfitting."""
    tables = [np.zeros(size) for size in element.features]
    score = np.zeros(len(tokens))
    for _ in range(_SWEEPS):
        for table, feature in zip(tables, features, strict=True):
            chance = 1 / (1 + np.exp(-score))
            trials = tokens + 1 if element.choices is None else element.choices - 1
            slope = np.bincount(feature, tokens - trials * chance, len(table)) - _RIDGE * table
            curvature = np.bincount(feature, trials * chance * (1 - chance), len(table)) + _RIDGE
            change = np.clip(slope / curvature, -1.5, 1.5)
            table += change
            score += change[feature]
    return tables


def fit_rates(trees: Sequence[Tree], tools: Tools) -> dict[str, Array]:
    """The arrays of ``rates.npz`` for one set of tools: by block size, the mean bits of each token."""
    elements = (syntax.SPLIT, syntax.REACH, syntax.GAIN, syntax.DOMAIN)
    counts = {element: np.full((7, element.token_count), 1.0) for element in elements}
    for tree in trees:
        present = torch.ones_like(tree.levels[0].split)
        for level in tree.levels:
            grids, here = payload.coded_grids(level), present.numpy()
            leaves = here & ~grids.split
            chosen = grids.split[here], grids.reach[leaves], grids.gain[leaves], grids.domain[grids.gain != 0]
            for element, values in zip(elements, chosen, strict=True):
                tally = np.bincount(element.tokens(values.astype(np.int64)), minlength=element.token_count)
                counts[element][level.size.bit_length() - 1] += tally
            present = quarters(level.split)
    bits = {element: -np.log2(table / table.sum(1, keepdims=True)) for element, table in counts.items()}
    raw = EXTRA_BITS + (np.arange(len(EXTRA_BITS)) > 0)
    bits[syntax.GAIN] = (bits[syntax.GAIN] + raw)[:, syntax.GAIN.tokens(np.arange(1, 65) // 2)]
    return {f"{tools.name}/{element.name}": table.astype(np.float32) for element, table in bits.items()}
