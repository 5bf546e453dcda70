"""Which cells of an image to code exactly."""

import numpy as np
import torch
from torch import Tensor

from torchfractal.images.levels import Spans
from torchfractal.kernels.jit import Array
from torchfractal.methods import lossless
from torchfractal.methods.adaptive.encoder.partition import Partitioner
from torchfractal.methods.adaptive.encoder.source import Source
from torchfractal.methods.adaptive.format.payload import Exact
from torchfractal.ops.blocks import contract
from torchfractal.ops.pyramid import expand

# What looks like graphics, chosen on screenshots, generated charts and masks, and the training images:
# upright edges that end a flat run at once, or mostly flat runs, or a repeating pattern, or few colours.
_SAMPLED_PIXELS = 1 << 15
_EDGE_STEP, _EDGE_SHARE = 12, 0.0002
_FRAME = 8  # columns on either side whose edges do not count, since scans often have a plain border
_FLAT_SHARE = 0.7
_FEW_COLOURS = 1 / 64  # for each pixel
_PATTERN_ROWS = 4
_RUN_HASH = 1021 ** np.arange(12, dtype=np.uint64)  # of the steps along 12 pixels; it wraps around

_HEAD_START = 0.95  # scales the bits of the first choice, since the second can drop a cell but hardly add one
_CELL_BITS = 0.3  # for saying that a cell is exact


def graphics(images: Tensor) -> list[bool]:
    """Which of ``[N, C, H, W]`` may gain from exact cells, judged from some of their rows."""
    stride = images[0, 0].numel() // _SAMPLED_PIXELS | 1
    rows, below = images[:, :, ::stride], images[:, :, 1::stride]
    if not below.numel():  # an image of one row
        below = rows
    pairs = torch.stack([rows[:, :, : below.shape[2]], below], 1)
    return [_looks_drawn(*pair) for pair in pairs.cpu().numpy()]


def _looks_drawn(rows: Array, below: Array) -> bool:
    steps, upright = np.abs(rows[..., 1:] - rows[..., :-1]).max(0), (rows == below).all(0)
    flat = steps == 0
    edges = (steps[:, 2:] >= _EDGE_STEP) & flat[:, 1:-1] & flat[:, :-2] & upright[:, 3:] & upright[:, 2:-1]
    if (
        np.count_nonzero(edges[:, _FRAME:-_FRAME]) > _EDGE_SHARE * steps.size
        or np.count_nonzero(flat) >= _FLAT_SHARE * steps.size
        or _repeats(rows)
    ):
        return True
    some = rows[:3, ::3, ::3].astype(np.int32)
    packed = np.sort(sum(channel << 8 * number for number, channel in enumerate(some)), None)
    colours = 1 + np.count_nonzero(packed[1:] != packed[:-1])
    return bool(colours <= max(2, min(_FEW_COLOURS * some[0].size, 8 ** len(some))))


def _repeats(rows: Array) -> bool:
    """Whether most short runs of a few rows occur again, as in tiles and ramps."""
    some = rows[:, :: -(-rows.shape[1] // _PATTERN_ROWS)].sum(0)
    steps = (some[:, 1:] - some[:, :-1]).astype(np.int64).view(np.uint64).ravel()
    if len(steps) < 4 * len(_RUN_HASH):
        return False
    runs = np.correlate(steps, _RUN_HASH)
    runs = np.sort(runs[runs != 0])  # flat ones, as in a clipped sky, do not count
    return bool(2 * np.count_nonzero(runs[1:] == runs[:-1]) > len(steps))


class ExactCells:
    """One image, coded wholly without loss to learn what each cell costs."""

    def __init__(self, pixels: Array, spans: Spans) -> None:
        covered = np.ones([-(-side // lossless.CELL) for side in pixels.shape[1:]], bool)
        data, self.bits = lossless.write(pixels, covered)
        self.whole = Exact(pixels, covered, spans, data)

    @classmethod
    def of(cls, image: Tensor, spans: Spans) -> "ExactCells | None":
        pixels = whole_numbers(image, spans)
        return None if pixels is None else cls(pixels, spans)

    def choose(self, source: Source) -> Exact | None:
        """The cells whose bits are worth less than the RD cost of coding them with loss."""
        planner = Partitioner(source, bases=0)
        costs = [
            {size: grid.sum(0).cpu().numpy() for size, grid in own.items()}
            for own in (planner.prune(planner.plain)[0], planner.split_costs)
        ]
        bits, part = self.bits * _HEAD_START, None
        # A cell costs more once others are no longer there to predict it, so the choice is made twice.
        for _ in range(2):
            covered = _cheapest(planner.bit * (bits + _CELL_BITS), *costs)
            if covered.all() or not covered.any():
                return self.whole if covered.all() else None
            if part and np.array_equal(covered, part.covered):
                break
            data, found = lossless.write(self.whole.pixels, covered)
            bits = np.where(covered, found, bits)
            part = self.whole._replace(covered=covered, data=data)
        return part


def _cheapest(cells: Array, lossy: dict[int, Array], splits: dict[int, Array]) -> Array:
    """Prune a quadtree whose blocks are exact, lossy, or split between the two. Costs are of all planes."""
    size, choices = lossless.CELL, []
    whole = np.zeros_like(lossy[size])
    whole[: cells.shape[0], : cells.shape[1]] = cells
    best = np.minimum(whole, lossy[size])
    choices.append((whole <= lossy[size], np.zeros(best.shape, bool)))
    while (size := 2 * size) in lossy:
        whole, mixed = _summed(whole), _summed(best) + splits[size]
        best = np.minimum(np.minimum(whole, lossy[size]), mixed)
        choices.append((whole <= best, (mixed <= best) & (whole > best)))
    covered, open_ = choices.pop()
    for is_exact, is_mixed in reversed(choices):
        covered, open_ = (grid.repeat(2, 0).repeat(2, 1) for grid in (covered, open_))
        covered, open_ = covered | (open_ & is_exact), open_ & is_mixed
    return np.ascontiguousarray(covered[: cells.shape[0], : cells.shape[1]])


def _summed(grid: Array) -> Array:
    return grid[::2, ::2] + grid[::2, 1::2] + grid[1::2, ::2] + grid[1::2, 1::2]


def inpainted(planes: Tensor, known: Tensor) -> Tensor:
    """``planes`` with a smooth continuation, which costs few bits, wherever they are not ``known``."""
    if planes.shape[1] % 2 or planes.shape[2] % 2:
        return planes * known
    weight = contract(known.float())
    coarse = inpainted(contract(planes * known) / weight.clamp(min=0.25), weight > 0)
    return torch.where(known, planes, expand(coarse))


def whole_numbers(image: Tensor, spans: Spans) -> Array | None:
    """The values that ``[C, H, W]`` levels stand for, or None if they lie between those of their depth."""
    if spans:
        values = image.cpu().numpy() * (np.array(spans) / 255).astype(np.float32)[:, None, None]
        return np.rint(values, out=values).astype(np.uint16)
    levels = image.cpu().numpy()
    pixels = levels.astype(np.uint8)
    return pixels if np.array_equal(pixels, levels) else None


def whole_image(image: Tensor, spans: Spans) -> Exact:
    """All of an image. ``encode`` refuses unfit floats earlier, unless they come as a ready ``Picture``."""
    if (pixels := whole_numbers(image, spans)) is None:
        raise ValueError(
            "lossless=True cannot keep a float image whose values lie between those of 8 bits; "
            "round it to uint8 or uint16 first"
        )
    return ExactCells(pixels, spans).whole
