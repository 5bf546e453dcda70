"""``format-tree.md``, "Features"."""

from bisect import bisect_right
from collections import Counter, defaultdict
from math import isqrt

Q_STEPS = (*range(1, 16), 17, 19, 21, 24, 27, 30, 34, 38, 43, 48, 55, 63, 72, 84, 100, 120)


class Features:
    def __init__(self, tree):
        self.tree, self.activities = tree, defaultdict(Counter)  # Each leaf's A.

    def of(self, element, b, key):
        terms = Terms(self.tree, b)
        if element == "coefficient":
            return terms.coefficient(*key, self.activities[b])
        return terms.detail(key[1]) if element == "detail" else getattr(terms, element)()


def width(o):
    return min(isqrt(512 * o.last_diagonal // o.side), 31) if o.side else 0


def mean(t, c):
    return min(t // max(c, 1), 31)


def q(x):
    return bisect_right(Q_STEPS, x)


class Terms:
    """What is known around the block ``b``. A method with an element's name gives its features."""

    def __init__(self, tree, b):
        steps = (-1, 0), (0, -1), (0, 1), (1, 0)
        self.neighbours = [tree.at(b.side, b.plane, b.row + y, b.column + x) for y, x in steps]
        self.luma = tree.at(b.side, 0, b.row, b.column) if b.chroma else b  # The page's L.
        self.b, self.kind = b, 2 * b.n + b.chroma
        self.splits = self.sum(lambda o: o.tokens["split"])
        self.around = (26 * self.splits + self.sum(width)) // 4

    def peer(self, o):
        return int(o.side == self.b.side and o.turn < self.b.turn)

    def known(self, o):
        return int(o.side > self.b.side or (self.peer(o) and not o.tokens["split"]))

    def state(self, o):
        return 0 if o.side != self.b.side else 1 if not self.peer(o) else 25 if o.tokens["split"] else 5

    def sum(self, term):
        return sum(map(term, self.neighbours))

    def of_peers(self, key):
        return self.sum(lambda o: self.peer(o) * o.tokens[key])

    def split(self):
        return 26 * self.kind + self.state(self.luma), 101 * self.kind + self.sum(self.state)

    def last(self):
        luma, known = self.luma, self.sum(self.known)
        m = mean(self.sum(lambda o: self.known(o) * width(o)), known)
        return (
            5 * self.kind + self.splits,
            32 * known + m,
            34 * self.b.chroma + (33 if luma.tokens["split"] else self.known(luma) * (1 + width(luma))),
            32 * self.kind + m,
        )

    def gain(self):
        return (
            16 * self.kind + self.b.tokens["last"],
            5 * self.kind + self.splits,
            16 * (self.sum(self.peer) - self.of_peers("split")) + min(self.of_peers("gain"), 15),
            32 + self.peer(self.luma) * self.luma.tokens["gain"] if self.b.chroma else self.around,
        )

    def source(self):
        sources = [o.tokens["source"] for o in self.neighbours[:2] if o.tokens["gain"]]
        votes, pooled = sources.count(1) - sources.count(2), 0 in sources
        return (2 * (5 * (self.b.plane - 1) + votes + 2) + pooled,)

    def domain(self):
        return (2 * (5 - self.b.n) + (self.b.tokens["gain"] > 2),)

    def secondary(self):
        last = self.b.tokens["last"]
        return (3 * min(self.b.n - 2, 3) + (last >= 3) + (last >= 8),)

    def step_scale(self):
        b, (north, west, east, south) = self.b, self.neighbours
        blocks = [north, west, *(o for o in (east, south) if o.side > b.side), *[self.luma] * (4 * b.chroma)]
        scales = [o.tokens["step_scale"] for o in blocks if o.tokens["last"]]
        t, c = sum(scales), len(scales)
        return (13 * b.chroma + ((2 * t + c) // (2 * c) if c else 12),)

    def root(self):
        return (16 * self.b.chroma + min((self.sum(self.peer) + self.of_peers("root")) // 4, 15),)

    def detail(self, p):
        b, luma, key = self.b, self.luma, ("detail", p)
        s = sum(quarter.tokens["split"] for quarter in b.quarters)
        e = sum(quarter.tokens["last"] + quarter.tokens["gain"] for quarter in b.quarters)
        c = self.of_peers("split")
        return (
            5 * (3 * self.kind + p) + s,
            32 * c + mean(2 * self.of_peers(key), c),
            32 * s + min(e // 2, 31),
            24 * p + b.parent.tokens[key],
            self.peer(luma) * luma.tokens["split"] * (1 + 2 * luma.tokens[key]),
        )

    def coefficient(self, u, v, a):
        b, t, d, r = self.b, self.b.tokens, u + v, self.b.n - 2
        nearest = t[u, v - 1] + t[u - 1, v]
        near = 2 * nearest + t[u, v - 2] + t[u - 1, v - 1] + t[u - 2, v]
        a[u, v] = 3 * (a[u, v - 1] + a[u - 1, v]) // 8 + 4 * nearest
        return (
            32 * q(near) + q(a[u, v] // 2),
            39 * (32 * r + u) + d,
            39 * (16 * (5 * b.chroma + r) + t["last"]) + d,
            4 * (32 * min(t["gain"], 3) + self.around) + min(d.bit_length() - 1, 3),
            1 + 12 * (12 * r + min(d, 11)) + min(u, 11) if t["secondary"] else 0,
        )
