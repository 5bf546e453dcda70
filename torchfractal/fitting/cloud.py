"""The cloud of unquantized pairs of a scale ``p`` and an offset ``q``, and its plot."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchfractal.methods import Jacquin
from torchfractal.models.quantizers import Quantizer
from torchfractal.ops import domain_blocks, search
from torchfractal.ops.blocks import pad_to
from torchfractal.ops.fit import Rounding, least_squares
from torchfractal.ops.isometries import apply_isometry

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A plot leaves out this share of the cloud at each end: nearly flat domains have enormous scales.
_TAIL = 0.005


class Cloud(NamedTuple):
    """The least-squares fit of each range ``[R]``, and what moving it would cost. Errors are per pixel."""

    scale: Tensor
    offset: Tensor
    mean: Tensor  # of the domain
    variance: Tensor  # of the domain
    residual: Tensor  # the error of the fit itself

    @classmethod
    @torch.no_grad()
    def of(cls, plane: Tensor, method: Jacquin, rounding: Rounding | None = None) -> "Cloud":
        """Match the ranges of ``plane`` ``[1, H, W]``, with only ``rounding``, if any, inside the search."""
        grid = method.grid((1, plane.shape[1], plane.shape[2]))
        plane = pad_to(plane, grid.height, grid.width)
        ranges, pool = grid.ranges(plane)[0], domain_blocks(plane, grid.block, grid.step).flatten(0, 2)
        matches = search(ranges, pool, method.isometries, rounding)
        domains = apply_isometry(pool[matches.domain], matches.isometry)
        scale, offset = least_squares(ranges, domains)
        residual = (ranges - scale[:, None, None] * domains - offset[:, None, None]).square().mean((1, 2))
        return cls(scale, offset, domains.mean((1, 2)), domains.var((1, 2), correction=0), residual)

    def errors(self, scale: Tensor, offset: Tensor) -> Tensor:
        """The collage errors ``[R]`` when these values stand for the fitted ones."""
        slip = scale - self.scale
        return self.residual + self.variance * slip**2 + (slip * self.mean + offset - self.offset) ** 2


@torch.no_grad()
def draw_cloud(cloud: Cloud, quantizer: Quantizer, counts: Tensor, title: str) -> "Figure":
    """The cloud, the lattice, and the levels whose ``counts`` ``[L]`` are not zero."""
    from matplotlib.figure import Figure

    pairs = torch.stack([cloud.scale, cloud.offset]).cpu()
    lattice = torch.stack(quantizer.lattice(pairs.device))
    occupied = lattice[:, counts > 0]
    size = min(36.0, 4000 / len(counts))

    figure = Figure(figsize=(6.4, 5.2), layout="constrained")
    axes = figure.add_subplot()
    axes.scatter(pairs[0], pairs[1], s=4, color="0.6", linewidths=0, label="unquantized pairs")
    axes.scatter(lattice[0], lattice[1], s=size, marker="^", color="#0072B2", linewidths=0, label="levels")
    label = f"occupied: {occupied.shape[1]} of {len(counts)}"
    axes.scatter(occupied[0], occupied[1], s=3 * size, facecolors="none", edgecolors="#D55E00", label=label)
    shown = torch.cat([lattice, pairs.quantile(pairs.new_tensor([_TAIL, 1 - _TAIL]), 1).T], 1)
    low, high = shown.aminmax(dim=1)
    margin = 0.06 * (high - low)
    xlim, ylim = torch.stack([low - margin, high + margin], 1).tolist()
    axes.set(xlim=xlim, ylim=ylim, xlabel="scale p", ylabel="offset q", title=title)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure
