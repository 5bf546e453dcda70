"""``format-adaptive.md``, "The filter"."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tests.reference import tables


def correction(head, tree, planes):
    channels, height, width = planes.shape
    quarters = planes.reshape(channels, height // 2, 2, width // 2, 2).transpose(0, 2, 4, 1, 3)
    quarters = quarters.reshape(channels, 4, height // 2, width // 2)
    (luma, chroma), added, all_classes = head.strengths, np.zeros_like(quarters), classes(tree)
    for plane in (0, *range(3 if tree.colour else 1, channels)):
        together = tree.colour and plane == 0
        means = quarters[1:3].mean(1) if together else np.zeros_like(quarters[0, :2])
        outputs = network(head, np.concatenate([quarters[plane], means]), all_classes[plane])
        added[plane] = luma * outputs[:4]
        if together:
            added[1:3] = chroma * outputs[4:, None]
    return (
        added.reshape(channels, 2, 2, height // 2, width // 2).transpose(0, 3, 1, 4, 2).reshape(planes.shape)
    )


def classes(tree):
    """``[plane, row, column]`` of cells."""
    pixels = np.zeros(tree.canvas, int)
    for leaf in tree.leaves():
        b, gain = (leaf.parent, True) if leaf.side == 1 else (leaf, leaf.values["gain"] != 0)
        square = pixels[b.square]
        square[:] = 8 * (4 * b.n + min((b.values["last"] + 3) // 4, 3)) + 4 * gain
        square[:, 0] += 2
        square[0] += 1
    return pixels[:, ::2, ::2]


def correlate(kernel, f, border="constant"):
    reach = kernel.shape[-1] // 2
    padded = np.pad(f, ((0, 0), (reach, reach), (reach, reach)), border)
    return np.tensordot(kernel, sliding_window_view(padded, kernel.shape[2:], (1, 2)), ((1, 2, 3), (0, 3, 4)))


def network(head, cells, cell_classes):
    if head.version == 1 or not head.residuals:
        return plain(tables.load("v1/filter.npz"), cells, cell_classes)
    name, stages = ("large/", 5) if head.large_filter else ("perceptual/" if head.weights else "hybrid/", 1)
    return gated(tables.load("v2/filter.npz", name), stages, cells, cell_classes)


def plain(arrays, cells, cell_classes):
    f = correlate(arrays["kernel0"], cells, "edge")
    f = (f + arrays["classes"].T[:, cell_classes]).clip(0, 6)
    for i in range(1, 5):
        output = correlate(arrays[f"kernel{i}"], f) + arrays[f"bias{i}"][:, None, None]
        f = np.maximum(output, 0)
    return output


def gated(arrays, stages, cells, cell_classes):
    f = correlate(arrays["kernel0"], cells, "edge")
    for i in range(1, stages + 1):
        f = f.clip(-8, 8)
        gate = correlate(arrays[f"gate{i}"], abs(f)) + arrays[f"classes{i}"].T[:, cell_classes]
        h = correlate(arrays[f"kernel{i}"], f * gate.clip(0, 2))
        if i < stages:
            f = f + h
    return h
