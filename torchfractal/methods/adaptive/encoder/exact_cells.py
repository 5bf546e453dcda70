"""Which cells of an image to code exactly."""

import numpy as np
import torch
from torch import Tensor

from torchfractal.images.levels import Spans
from torchfractal.kernels.jit import Array
from torchfractal.methods import lossless
from torchfractal.methods.adaptive.encoder.partition import Partitioner
from torchfractal.methods.adaptive.encoder.pruning import prune
from torchfractal.methods.adaptive.encoder.source import Source
from torchfractal.methods.adaptive.format.payload import Exact
from torchfractal.methods.adaptive.format.tree import quarters
from torchfractal.ops.blocks import contract

_HEAD_START = 0.95  # scales the bits of the first choice, since the second can drop a cell but hardly add one
_CELL_BITS = 0.3  # for saying that a cell is exact
# Runs are usually the smaller for a mask, and are taken up to this size. Text needs the cells' matches.
_RUNS_SHARE, _RUNS_BYTES = 1.1, 32


class ExactCells:
    """One image, coded wholly without loss to learn what each cell costs."""

    def __init__(self, pixels: Array, spans: Spans) -> None:
        covered = np.ones(lossless.cell_grid(*pixels.shape[1:]), bool)
        data, self.bits = lossless.write(pixels, covered)
        self.whole = Exact(pixels, covered, spans, data)

    @classmethod
    def of(cls, image: Tensor, spans: Spans) -> "ExactCells | None":
        pixels = whole_numbers(image, spans)
        return None if pixels is None else cls(pixels, spans)

    def choose(self, source: Source) -> Exact | None:
        """The cells whose bits are worth less than the RD cost of coding them with loss."""
        partitioner = Partitioner(source, bases=0)
        lossy = _of_all_planes(partitioner.prune(partitioner.unmapped).best)
        split_costs = _of_all_planes(partitioner.split_costs)
        bits, part = self.bits * _HEAD_START, None
        # A cell costs more once others are no longer there to predict it, so the choice is made twice.
        for _ in range(2):
            covered = _cheapest(source.rates.lagrangian * (bits + _CELL_BITS), lossy, split_costs)
            if covered.all() or not covered.any():
                return self.whole if covered.all() else None
            if part and np.array_equal(covered, part.covered):
                break
            data, found = lossless.write(self.whole.pixels, covered)
            bits = np.where(covered, found, bits)
            part = self.whole._replace(covered=covered, data=data)
        return part


def _of_all_planes(costs: dict[int, Tensor]) -> dict[int, Tensor]:
    """``[1, h, w]`` on the CPU, for the sizes that hold whole cells."""
    return {size: grid.sum(0, keepdim=True).cpu() for size, grid in costs.items() if size >= lossless.CELL}


def _cheapest(cells: Array, lossy: dict[int, Tensor], split_costs: dict[int, Tensor]) -> Array:
    """The exact cells of the cheapest quadtree whose leaves are each exact or lossy, given their costs."""
    (rows, columns), sizes = cells.shape, sorted(lossy)
    exact = {sizes[0]: torch.zeros_like(lossy[sizes[0]])}
    exact[sizes[0]][0, :rows, :columns] = torch.from_numpy(cells)
    for size in sizes[1:]:
        exact[size] = 4 * contract(exact[size // 2])
    tree = prune({size: torch.minimum(exact[size], lossy[size]) for size in sizes}, split_costs)
    covered = None
    for size, leaves, _ in tree.descend():
        chosen = leaves & (exact[size] <= lossy[size])
        covered = chosen if covered is None else chosen | quarters(covered)
    assert covered is not None
    return covered[0, :rows, :columns].contiguous().numpy()


def whole_numbers(image: Tensor, spans: Spans) -> Array | None:
    """The values that ``[C, H, W]`` levels stand for, or None if they lie between those of their depth."""
    if spans:
        values = image.cpu().numpy() * (np.array(spans) / 255).astype(np.float32)[:, None, None]
        return np.rint(values, out=values).astype(np.uint16)
    levels = image.cpu().numpy()
    pixels = levels.astype(np.uint8)
    return pixels if np.array_equal(pixels, levels) else None


def whole_image(image: Tensor, spans: Spans, fast_decode: bool) -> Exact:
    """All of an image. ``encode`` refuses unfit floats earlier, unless they come as a ready ``Picture``."""
    if (pixels := whole_numbers(image, spans)) is None:
        raise ValueError(
            "lossless=True cannot keep a float image whose values lie between those of 8 bits; "
            "round it to uint8 or uint16 first"
        )
    whole, runs = ExactCells(pixels, spans).whole, lossless.write_runs(pixels) if fast_decode else None
    if runs is None or len(runs) > _RUNS_SHARE * len(whole.data) + _RUNS_BYTES:
        return whole
    return whole._replace(data=runs, as_runs=True)
