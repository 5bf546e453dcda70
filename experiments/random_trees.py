"""Sound files of random trees, which hold what no encoder would choose, to test decoders with."""

import numpy as np
import torch
from torch import Tensor

from torchfractal.bitstream import container
from torchfractal.images.picture import Shape
from torchfractal.kernels.channels import has_chroma
from torchfractal.kernels.jit import Array
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.format import limits, payload
from torchfractal.methods.adaptive.format.steps import COARSEST, PER_OCTAVE
from torchfractal.methods.adaptive.format.tools import Tools, Weights
from torchfractal.methods.adaptive.format.tree import Head, Tier, Tiers, Tree, frequencies, geometry_of

_UNIT_STEP = 11 * PER_OCTAVE  # the number of the step of one level
_SIDES = 1, 2, 3, 4, 7, 8, 9, 15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 128, 129  # around those of roots


def random_shape(rng: np.random.Generator) -> Shape:
    height, width = (int(rng.choice([rng.choice(_SIDES), rng.integers(1, 260)])) for _ in range(2))
    return int(rng.choice([1, 2, 3, 3, 3, 4, 5, 16 if height * width < 4096 else 1])), height, width


def random_tree(shape: Shape, rng: np.random.Generator, wild: bool = False) -> Tree:
    """One image's tree, with random tools. If it is ``wild``, its numbers may be huge."""
    residual, fractal = [(True, True), (True, True), (True, False), (False, True)][rng.integers(4)]
    secondary, weighted, large_filter, filtered = (rng.random(4) < [0.5, 0.5, 0.2, 0.3]).tolist()
    weights = Weights(*rng.integers([0, 0, 1], 256 if wild else [16, 16, 128]).tolist()) if weighted else None
    tools = Tools(shape[0], residual, fractal, 2, secondary and residual, weights, large_filter, static=True)
    head = Head(
        int(rng.choice([0, COARSEST, int(rng.integers(COARSEST))])) if wild else _UNIT_STEP,
        tuple(rng.integers(0 if wild else 96, 256 if wild else 160, shape[0]).tolist()),
        tuple((rng.integers(-128, 128, 3) * has_chroma(shape[0])).tolist()),
        tuple((rng.integers(16, size=2) * filtered).tolist()),
    )
    geometry, (splitting, mapping, coding) = (
        geometry_of(shape, residual),
        rng.choice([0, 0.4, 0.7, 0.9, 1], 3),
    )
    largest = 2 ** rng.uniform(0, 27) if wild else 0

    def signed(members: Array, usual: int) -> Tensor:
        magnitudes = (largest or usual) ** rng.random(members.shape)
        return torch.from_numpy((magnitudes * members * rng.integers(-1, 2, members.shape)).astype(np.int32))

    def below(count: int, members: Array) -> Array:
        return rng.integers(count, size=members.shape, dtype=np.uint8) * members

    present, tiers = np.ones(geometry[:3], bool), []
    roots = signed(present, 8 << geometry.octave).long()
    chroma = np.array([tools.is_chroma(plane) for plane in range(shape[0])])[:, None, None]
    for size in geometry.sizes:
        chance, side = rng.random((4, *present.shape)), frequencies(size)
        split = present & (chance[0] < splitting) & (size > geometry.sizes[-1])
        leaves = present & ~split
        gain = signed(leaves & (chance[1] < mapping) & (fractal and size in limits.MAP_SIZES), 8 * size)
        mapped = gain.numpy() != 0
        domain = np.where(mapped & chroma & (chance[2] < 0.5), limits.LUMA, below(limits.POOL, mapped))
        last = below(len(limits.LAST_DIAGONAL), leaves & (chance[3] < coding) & residual)
        transform = below(1 + limits.BASES * limits.SYMMETRIES, (last > 0) & tools.secondary)
        step_scale = below(limits.STEP_SCALE_COUNT, (last > 0) & weighted)
        diagonals = np.indices((side, side)).sum(0)
        coded = (diagonals > 0) & (diagonals <= np.take(limits.LAST_DIAGONAL, last[last > 0])[:, None, None])
        marks = map(torch.from_numpy, (domain.astype(np.uint8), last, transform, step_scale))
        details = signed(np.stack([split] * 3), 4 * size)
        tiers.append(Tier._make([size, torch.from_numpy(split), details, gain, *marks, signed(coded, 12)]))
        present = split.repeat(2, 1).repeat(2, 2)
    return Tree(tools, [head], roots, Tiers.of(tiers))


def file_of_tree(tree: Tree, shape: Shape) -> bytes:
    """The file of one image's tree, in the layout that its tools name."""
    method = Adaptive(residual=tree.tools.residual, fractal=tree.tools.fractal, fast_decode=tree.tools.static)
    (data,) = payload.write(payload.Symbols(tree, [None]))
    header = container.Header(method.tag, shape, None, None, version=method.version(data))
    return container.pack(header, method.pack() + data)
