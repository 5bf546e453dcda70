"""``format-adaptive.md``, "Reconstruction", but for the filter."""

from functools import cache

import numpy as np

from tests.reference import restoration, tables

PLACES = [(4 * r + (c + 1) % 4 - 1, 4 * c + (r + 1) % 4 - 1) for r in range(-7, 8) for c in range(-7, 8)]
POOL = sorted(PLACES, key=lambda place: place[0] ** 2 + place[1] ** 2)[:128]


def levels(head, tree):
    """Those of the whole canvas."""
    grids = means(head, tree)
    base = grids[1].copy()
    for b in tree.leaves():
        if b.values["gain"]:
            base[b.square] = grids[b.side][b.plane, b.row, b.column]
        if b.values["last"]:
            base[b.square] += dct(b.side).T @ residual(head, b) @ dct(b.side)

    planes, mapped = base, [b for b in tree.leaves() if b.values["gain"]]
    for _ in range(5):
        previous, planes = planes, base.copy()
        for b in mapped:
            planes[b.square] += fractal_term(head, b, previous)

    planes += restoration.correction(head, tree, planes)
    if tree.colour:
        planes[:3] = np.tensordot(colour_basis(head), planes[:3], 1)
    return planes * head.step + np.reshape(head.centres, (-1, 1, 1))


def slope(head, b):
    if not head.weights:
        return 0
    return head.weights.chroma_slope if b.chroma else head.weights.luma_slope if b.plane == 0 else 0


def w(head, b):
    return 1 + slope(head, b) / b.side


def means(head, tree):
    """The grid of each side, down to 1."""
    side, (channels, height, _) = tree.sides[0], tree.canvas
    roots = np.reshape([b.values["root"] for b in tree.roots], (channels, height // side, -1))
    roots[:, :, 0] = roots[:, :, 0].cumsum(1)
    grids = {side: roots.cumsum(2) / side}
    while side > 1:
        grid = expand(expand(grids[side]).mT).mT
        for b in tree.branches(side) if side in tree.sides else []:
            x, y, z = (b.values["detail", p] * w(head, b) / side for p in range(3))
            for quarter, change in zip(
                b.quarters, (x + y + z, -x + y - z, x - y - z, -x - y + z), strict=True
            ):
                grid[b.plane, quarter.row, quarter.column] += change
        side //= 2
        grids[side] = grid
    return grids


def expand(m):
    """Along rows."""
    p, q = np.diff(m, prepend=m[..., :1]), np.diff(m, append=m[..., -1:])
    s = (p * q > 0) * np.sign(p) * np.minimum(abs(p + q) / 8, 0.375 * np.minimum(abs(p), abs(q)))
    return np.stack([m - s, m + s], -1).reshape(*m.shape[:-1], -1)


def residual(head, b):
    """A leaf's coefficients ``[u, v]``."""
    coefficients, (u, v) = np.zeros((b.side, b.side)), np.indices((b.side, b.side))
    for place in np.ndindex(min(b.side, 32), min(b.side, 32)):
        coefficients[place] = b.values[place]
    if b.values["secondary"]:
        basis, symmetry = divmod(b.values["secondary"] - 1, 8)
        listed = [(i, d - i) for d in range(1, 11) for i in range(d + 1) if max(i, d - i) < b.side]
        us, vs = np.transpose(listed)
        results = coefficients[us, vs] @ tables.load("v2/secondary.npz")[str(min(b.side, 32))][basis]
        us, vs = (vs, us) if symmetry & 4 else (us, vs)
        coefficients[us, vs] = results * (-1) ** (vs * (symmetry & 1) + us * (symmetry >> 1 & 1))
    if head.weights:
        coefficients *= 2 ** ((b.values["step_scale"] - 4) / 3) * (
            1 + slope(head, b) * np.hypot(u, v) / b.side
        )
    return coefficients


@cache
def dct(side):
    """The orthonormal DCT-II, ``[frequency, pixel]``."""
    frequency, pixel = np.indices((side, side))
    return np.sqrt(np.where(frequency, 2, 1) / side) * np.cos(np.pi * frequency * (pixel + 0.5) / side)


def fractal_term(head, b, previous):
    v, source, (negative, place) = b.values["gain"], b.values["source"], divmod(b.values["domain"], 128)
    gain = (2 * v - 1 if v > 0 else -2 * v) * (-1 if negative or source == 2 else 1)
    domain = previous[0][b.square[1:]] if source else from_the_pool(b, *POOL[place], previous[b.plane])
    d, g = domain - domain.mean(), 1.75 * w(head, b) * gain
    return g * d / max(np.linalg.norm(d), abs(g) / 4)


def from_the_pool(b, y, x, plane):
    k, span = max(4, 3 * b.side // 4), np.arange(-1, 2 * b.side + 1)
    top = b.row * b.side + (k * y + 7) // 16 - b.side // 2
    left = b.column * b.side + (k * x + 7) // 16 - b.side // 2
    pixels = plane.take(top + span, 0, mode="clip").take(left + span, 1, mode="clip")
    for _ in range(2):
        pixels = (pixels[:-3:2] + 3 * pixels[1:-2:2] + 3 * pixels[2:-1:2] + pixels[3::2]).T / 8
    return pixels


def colour_basis(head):
    """``[channel, plane]``."""
    columns = np.array([(1, 1, 1), (1, 0, -1), (-1, 2, -1)]) / np.sqrt([[3], [2], [6]])
    for angle, (i, j) in zip(head.angles, ((0, 1), (2, 0), (1, 2)), strict=True):
        cos, sin = np.cos(angle), np.sin(angle)
        columns[[i, j]] = cos * columns[i] + sin * columns[j], cos * columns[j] - sin * columns[i]
    if head.weights:
        for column in columns[1:]:
            column[:] = (column - column @ (9, 20, 3) / 32) * head.weights.chroma_gain
    return columns.T
