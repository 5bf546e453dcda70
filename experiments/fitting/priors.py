"""Fit the entropy coder's priors, and the costs that the encoder plans with, to coded trees."""

from collections.abc import Sequence

import numpy as np

from torchfractal.bitstream.entropy import Recorder
from torchfractal.bitstream.model import COUNT_UNIT, SCORE_BITS, Prior
from torchfractal.bitstream.symbols import EXTRA_BITS, FIRST_MAGNITUDE, Element
from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.format import payload
from torchfractal.methods.adaptive.format.elements import DOMAIN, ELEMENTS, GAIN, LAST, SPLIT
from torchfractal.methods.adaptive.format.limits import POOL
from torchfractal.methods.adaptive.format.tables import Tools
from torchfractal.methods.adaptive.format.tree import Tree, quarters

# Contexts of each element, and how many observed symbols a context's prior is worth. Lower weights
# follow unusual images sooner, and cost photographs a little.
_CONTEXTS = {"split": 24, "reach": 24, "gain": 16, "root": 4, "detail": 24, "coefficient": 40}
_WEIGHTS = {"split": 48, "reach": 96, "gain": 96, "domain": 1536, "root": 8, "detail": 96, "coefficient": 192}
_RIDGE, _SWEEPS = 4.0, 8


def recorded(tree: Tree, tools: Tools) -> Array:
    """A row for each symbol of one image: its element, its token and its features."""
    recorder = Recorder(tools.initial_state)
    payload.describe(tree, payload.Layout(tree.levels.geometry, tools), [recorder])
    return recorder.finish().astype(np.int16)


def fit_priors(trees: Sequence[Tree], tools: Tools) -> dict[str, Array]:
    """The arrays of ``priors.npz`` for one set of tools, from trees of one image each."""
    symbols = np.concatenate([recorded(tree, tools) for tree in trees])
    arrays: dict[str, Array] = {}
    for number, element in enumerate(ELEMENTS):
        if len(own := symbols[symbols[:, 0] == number, 1 : 2 + len(element.features)]):
            tokens, *features = np.ascontiguousarray(own.T, np.intp)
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
    summed = sum(table[feature].astype(np.int32) for table, feature in zip(scores, features, strict=True))
    entries = np.clip(summed >> SCORE_BITS, 0, contexts - 1) * element.token_count + tokens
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
    counts = {element: np.ones((7, ELEMENTS[element].token_count)) for element in (SPLIT, LAST, GAIN, DOMAIN)}
    for tree in trees:
        present = np.ones(tree.roots.shape, bool)
        for level in tree.levels:
            split, gain, domain, last = (
                grid.numpy() for grid in (level.split, level.gain, level.domain, level.last)
            )
            leaves, domain = present & ~split, domain.astype(int) + POOL * (gain < 0)
            chosen = split[present], last[leaves], _gain_tokens(np.abs(gain[leaves])), domain[gain != 0]
            for table, tokens in zip(counts.values(), chosen, strict=True):
                table[level.size.bit_length() - 1] += np.bincount(tokens, minlength=table.shape[1])
            present = quarters(level.split).numpy()
    bits = {element: -np.log2(table / table.sum(1, keepdims=True)) for element, table in counts.items()}
    raw = EXTRA_BITS + (np.arange(len(EXTRA_BITS)) > 0)
    bits[GAIN] = (bits[GAIN] + raw)[:, _gain_tokens(np.arange(64))]
    return {
        f"{tools.name}/{ELEMENTS[element].name}": table.astype(np.float32) for element, table in bits.items()
    }


def _gain_tokens(magnitudes: Array) -> Array:
    return FIRST_MAGNITUDE.searchsorted((magnitudes + 1) // 2, "right") - 1
