"""``format-tree.md``, "Order" and "Tokens and probabilities"."""

from functools import cache
from itertools import accumulate

import numpy as np

from tests.reference import tables
from tests.reference.features import Features
from tests.reference.rans import Rans

SIGNED = "gain", "root", "detail", "coefficient"
NAMES_IN_TABLES = {"last": "reach", "step_scale": "scale"}
RUN_BITS = [0] * 10 + [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 18, 26]
RUN_STARTS = [0, *accumulate(2**e for e in RUN_BITS)]


def rounds(head, tree):
    """Each round's element, and the block and key of each of its symbols. The tree grows meanwhile."""

    def whole(element, blocks):
        return element, [(b, element) for b in blocks]

    def in_turns(element, blocks):
        return (whole(element, [b for b in blocks if b.turn == turn]) for turn in (0, 1))

    for side in tree.sides[:-1]:
        yield from in_turns("split", tree.blocks[side].values())
        for b in tree.blocks[side].values():
            if b.tokens["split"]:
                tree.split(b)

    for side in tree.sides:
        leaves = tree.leaves(side)
        if head.residuals:
            yield from in_turns("last", leaves)
        if head.fractal and 4 <= side <= 32:
            yield from in_turns("gain", leaves)
        if head.version == 2:
            yield whole("source", [b for b in leaves if b.chroma and b.tokens["gain"]])
        yield whole("domain", [b for b in leaves if b.tokens["gain"] and not b.tokens["source"]])
        if head.secondary:
            yield whole("secondary", [b for b in leaves if b.tokens["last"]])
        if head.weights:
            yield whole("step_scale", [b for b in leaves if b.tokens["last"]])

    yield from in_turns("root", tree.roots)

    for side in tree.sides:
        for turn in (0, 1):
            blocks = [b for b in tree.branches(side) if b.turn == turn]
            yield "detail", [(b, ("detail", p)) for p in range(3) for b in blocks]

    leaves = sorted(tree.leaves(), key=lambda b: (-b.tokens["last"], -b.side, b.plane, b.row, b.column))
    for d in range(1, 39):
        leaves = [b for b in leaves if b.last_diagonal >= d]
        places = [(u, d - u) for u in range(d + 1)]
        yield "coefficient", [(b, place) for b in leaves for place in places if max(place) < min(b.side, 32)]


class Probabilities:
    """Those of one element."""

    def __init__(self, head, element):
        name = "perceptual" if head.weights else "hybrid" if head.fractal else "transform"
        prefix = f"{name if head.residuals else 'pure'}/{NAMES_IN_TABLES.get(element, element)}/"
        self.priors = tables.load(f"v{head.version}/priors.npz", prefix)
        self.counts, self.coded = self.priors["counts"].astype(np.int64), 0
        self.recompute()

    def recompute(self):
        sums, tokens = self.counts.cumsum(1), self.counts.shape[1]
        ends = np.arange(1, tokens + 1) + sums * (16384 - tokens) // sums[:, -1:]
        self.starts, self.m = [[0, *row] for row in ends.tolist()], self.coded

    def before_round(self):
        if self.coded >= 2 * self.m + 32:
            self.recompute()

    def token(self, rans, lane, features):
        scores = (self.priors.get(f"score{i}") for i in range(len(features)))
        total = sum(int(score[i]) for score, i in zip(scores, features, strict=True) if score is not None)
        context = min(max(total // 16, 0), len(self.counts) - 1)
        token = rans.token(lane, self.starts[context])
        self.counts[context, token] += 256
        self.coded += 1
        return token


def read(fields, head, tree):
    """Grow the tree, and give its blocks their tokens and values."""
    rans, features, coded = Rans(fields), Features(tree), []
    probabilities = cache(lambda element: Probabilities(head, element))
    for element, symbols in rounds(head, tree):
        if symbols:
            probabilities(element).before_round()
        for i, (b, key) in enumerate(symbols):
            b.tokens[key] = probabilities(element).token(rans, i % rans.lanes, features.of(element, b, key))
            coded.append((element, b, key))
    assert head.version == 2 or rans.lanes == 1024 or len(coded) < 384 * rans.lanes

    raw = rans.raw_bits()
    for element, b, key in coded:
        value = token = b.tokens[key]
        if element in SIGNED and token:
            value = RUN_STARTS[token] + raw.number(RUN_BITS[token])
            value *= (-1) ** raw.number(1)
        b.values[key] = value
    assert "1" not in raw.rest() and len(raw.bits) < max(raw.position, 24 * rans.lanes) + 8
