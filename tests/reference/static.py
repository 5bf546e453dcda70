"""``format-static.md``, but for "Streams"."""

from math import inf
from typing import NamedTuple

import numpy as np

from tests.reference import tables
from tests.reference.tans import Stream


class Element(NamedTuple):
    sets: int
    contexts: int
    lowest: float = -inf
    highest: float = inf


ELEMENTS = {
    "split": Element(8, 12, 0, 1),
    "last": Element(16, 10, 0, 15),
    "gain": Element(16, 8, 0),
    "source": Element(4, 2, 0, 3),
    "domain": Element(4, 4, 0, 127),
    "root": Element(16, 2),
    "detail": Element(16, 24),
    "secondary": Element(8, 5, 0, 64),
    "step_scale": Element(8, 40, 0, 11),
    "shape": Element(4, 40, 0, 31),
    "coefficient": Element(4, 56),
}


def k(b):
    return 2 * (b.n - 2) + b.chroma


def by_last(b):
    return 4 * k(b) + b.values["last"] // 4


class Layout:
    """The fields at the top of the page."""

    def __init__(self, fields, tree):
        sets = [half for byte in fields.take(5) for half in (byte & 15, byte >> 4)]
        self.sets = dict(zip(ELEMENTS, [*sets, sets[-1]], strict=True))
        assert all(self.sets[name] < element.sets for name, element in ELEMENTS.items())
        self.bias, self.band = fields.integer(1, signed=True), fields.byte()
        assert tree.roots[0].n <= self.band <= 35
        lengths = [fields.varint() for _ in range((tree.canvas[1] - 1) >> self.band)]
        self.streams = [*(Stream(fields.take(length)) for length in lengths), Stream(fields.rest())]

    def run(self, name, symbols, band=0):
        """Give values to blocks. Each of ``symbols`` is a block, the value's key in it, and a context."""
        element, earlier = ELEMENTS[name], list(ELEMENTS.values())[: list(ELEMENTS).index(name)]
        first = sum(e.sets * e.contexts for e in earlier) + self.sets[name] * element.contexts
        values = self.streams[band].run([first + context for _, _, context in symbols])
        for (b, key, _), value in zip(symbols, values, strict=True):
            assert element.lowest <= value <= element.highest
            b.values[key] = value

    def each(self, name, blocks, context):
        self.run(name, [(b, name, context(b)) for b in blocks if not b.hidden])

    def coefficients(self, b):
        """A leaf's symbols."""
        arrays, values, side = tables.load("v4/static.npz"), b.values, min(b.side, 32)
        by_last = arrays["by_last"][self.sets["shape"], int(b.chroma), b.n - 2, values["last"]].tolist()
        by_shape = arrays["by_shape"][int(values["secondary"] > 0), values["shape"], b.n - 2].tolist()
        return [
            (b, (u, v), min(max((by_last[u + v] + by_shape[u][v] + 2 * self.bias + 128) // 8, 0), 55))
            for u, v in np.ndindex(side, side)
            if 1 <= u + v <= b.last_diagonal
        ]


def read(fields, head, tree):
    """Grow the tree, and give its blocks their values."""
    layout = Layout(fields, tree)
    for side in tree.sides[:-1]:
        layout.each("split", tree.blocks[side].values(), lambda b: k(b) + 2)
        for b in tree.blocks[side].values():
            if b.values["split"]:
                tree.split(b)

    leaves = tree.leaves()
    layout.each("last", leaves if head.residuals else [], k)
    layout.each("gain", [b for b in leaves if head.fractal and 4 <= b.side <= 32], k)
    mapped = [b for b in leaves if b.values["gain"]]
    layout.each("source", mapped, lambda b: b.chroma)
    layout.each("domain", [b for b in mapped if b.values["source"] < 2], lambda b: b.n - 2)
    layout.each("root", tree.roots, lambda b: b.chroma)
    branches = [b for side in tree.sides for b in tree.branches(side)]
    layout.run("detail", [(b, ("detail", p), 2 * (k(b) + 2) + (p == 2)) for b in branches for p in range(3)])
    coded = [b for b in leaves if b.values["last"]]
    layout.each("secondary", coded if head.secondary else [], lambda b: b.n - 2)
    layout.each("step_scale", coded if head.weights else [], by_last)
    layout.each("shape", coded, by_last)

    for b in leaves:
        b.tokens["last"] = b.values["last"]
    for band, stream in enumerate(layout.streams):
        in_band = [b for b in coded if (b.row * b.side) >> layout.band == band]
        layout.run("coefficient", [symbol for b in in_band for symbol in layout.coefficients(b)], band)
        stream.finish()
    for b in mapped:
        restate(b)
    return layout


def restate(b):
    """Give a leaf's fractal term the values that it has in ``format-adaptive.md``."""
    magnitude, (from_luma, negative) = b.values["gain"], divmod(b.values["source"], 2)
    assert b.chroma or not from_luma
    b.values["gain"] = (magnitude + 1) // 2 if magnitude % 2 else -magnitude // 2
    b.values["source"] = from_luma * (1 + negative)
    b.values["domain"] += 128 * (negative and not from_luma)
