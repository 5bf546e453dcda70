"""Fit the entropy coder's priors, and the costs that the encoder plans with, to coded trees."""

from collections.abc import Sequence

import numpy as np

from torchfractal.bitstream.entropy import Recorder
from torchfractal.bitstream.model import COUNT_UNIT, SCORE_BITS, Prior
from torchfractal.bitstream.symbols import EXTRA_BITS, FIRST_MAGNITUDE, Element
from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.format import context_layout
from torchfractal.methods.adaptive.format.elements import DOMAIN, ELEMENTS, GAIN, LAST, SECONDARY, SPLIT
from torchfractal.methods.adaptive.format.hidden import hidden_nodes
from torchfractal.methods.adaptive.format.limits import LUMA, POOL
from torchfractal.methods.adaptive.format.tree import Tree, quarters

# Contexts of each element, and how many observed symbols a context's prior is worth. Lower weights
# follow unusual images sooner, and cost photographs a little.
_CONTEXTS = {"split": 24, "reach": 24, "gain": 16, "root": 4, "detail": 24, "coefficient": 40}
_WEIGHTS = {"split": 48, "reach": 96, "gain": 96, "domain": 1536, "root": 8, "detail": 96, "coefficient": 192}
_WEIGHTS |= {"source": 16, "secondary": 384, "scale": 48}
_RIDGE, _SWEEPS = 4.0, 8


def recorded(tree: Tree) -> Array:
    """A row for each symbol of one image: its element, its token and its features."""
    recorder, (source,) = Recorder(context_layout.initial_state(tree.tools)), tree.new_block_lists()
    context_layout.describe(source, tree.tools, hidden_nodes(None, source.geometry), recorder)
    return recorder.finish().astype(np.int16)


def fit_priors(trees: Sequence[Tree]) -> dict[str, Array]:
    """The arrays of ``priors.npz`` for one set of tools, from trees of one image each."""
    symbols = np.concatenate(list(map(recorded, trees)))
    arrays: dict[str, Array] = {}
    for number, element in enumerate(ELEMENTS):
        tokens, *features = np.ascontiguousarray(
            symbols[symbols[:, 0] == number, 1 : 2 + len(element.features)].T
        )
        prior = _fit_prior(element, tokens.astype(np.intp), features)
        arrays |= {f"{element.name}/score{i}": table for i, table in enumerate(prior.scores)}
        arrays[f"{element.name}/counts"] = prior.counts
    return arrays


def _fit_prior(element: Element, tokens: Array, features: list[Array]) -> Prior:
    contexts = _CONTEXTS.get(element.name, element.features[0])
    if not len(tokens):  # a file of these tools never has this element, unless it is damaged
        return Prior(
            tuple(np.zeros(size, np.int16) for size in element.features),
            np.ones((1, element.token_count), np.int32),
        )
    if element.name in _CONTEXTS:
        tables = _regress(element, tokens, features)
        score = sum(table[feature] for table, feature in zip(tables, features, strict=True))
        low, high = np.quantile(score, [0.003, 0.9995])
        tables[0] -= low
        tables = [table * (contexts / max(high - low, 1e-3)) for table in tables]
    else:  # the others have one feature, which is the context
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


def fit_rates(trees: Sequence[Tree]) -> dict[str, Array]:
    """The arrays of ``rates.npz`` for one set of tools: by block size, the mean bits of each token."""
    elements = SPLIT, LAST, DOMAIN, SECONDARY, GAIN, GAIN  # the gains of luma, then of chroma
    counts = [np.ones((7, ELEMENTS[element].token_count)) for element in elements]
    for tree in trees:
        present = np.ones(tree.roots.shape, bool)
        chroma = np.array([tree.tools.is_chroma(plane) for plane in range(len(present))])[:, None, None]
        for tier in tree.tiers:
            split, _, gain, domain, last, secondary = (grid.numpy() for grid in tier[1:7])
            leaves, pooled = present & ~split, (gain != 0) & (domain != LUMA)
            gains = (_gain_tokens(np.abs(gain[leaves & planes])) for planes in (~chroma, chroma))
            chosen = (
                split[present],
                last[leaves],
                (domain + POOL * (gain < 0))[pooled],
                secondary[last > 0],
                *gains,
            )
            for table, tokens in zip(counts, chosen, strict=True):
                table[tier.size.bit_length() - 1] += np.bincount(tokens, minlength=table.shape[1])
            present = quarters(tier.split).numpy()
    *bits, luma, chroma = (-np.log2(table / table.sum(1, keepdims=True)) for table in counts)
    raw = EXTRA_BITS + (np.arange(len(EXTRA_BITS)) > 0)
    bits.append((np.stack([luma, chroma], 1) + raw)[..., _gain_tokens(np.arange(64))])
    return {
        ELEMENTS[element].name: table.astype(np.float32)
        for element, table in zip(elements, bits, strict=False)
    }


def _gain_tokens(magnitudes: Array) -> Array:
    return FIRST_MAGNITUDE.searchsorted((magnitudes + 1) // 2, "right") - 1
