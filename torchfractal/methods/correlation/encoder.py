"""The search, a wavefront at a time: try the links, and search the pool only where they all miss."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal._support.progress import track
from torchfractal.methods.correlation.links import MISS, Linked, Links, wavefronts
from torchfractal.methods.correlation.matcher import Matcher
from torchfractal.methods.correlation.pool import Feature, SortedPool, measure
from torchfractal.methods.grid import Choices, Grid
from torchfractal.models.quantizers import Quantizer
from torchfractal.ops.blocks import range_blocks
from torchfractal.ops.fit import Moments
from torchfractal.ops.precision import full_precision


class Likeness(NamedTuple):
    """Which blocks are worth comparing with a range."""

    feature: Feature
    delta: int  # how far a neighbour's feature may be from the range's
    window: int  # how far a domain's may be


class Encoder:
    """A search for the ranges of ``planes`` among domains of ``pool``, both ``[P, H, W]`` on the canvas.

    A link hits below a mean error of ``threshold``.
    """

    def __init__(
        self,
        planes: Tensor,
        pool: Tensor,
        grid: Grid,
        quantizer: Quantizer,
        threshold: float,
        likeness: Likeness,
    ) -> None:
        self.grid, self.quantizer = grid, quantizer
        self.limit = threshold * grid.block**2
        self.links = Links.of(grid, planes.device)
        self.pool = SortedPool(pool, grid, likeness.feature)
        self.ranges = Moments.of(grid.ranges(planes).flatten(2).flatten(0, 1))
        self.matcher = Matcher(self.ranges, self.pool, quantizer)
        features = measure(range_blocks(planes, grid.block), likeness.feature)
        self.spans = self.pool.spans(features, likeness.window).view(-1, 2)
        apart = (features[:, self.links.neighbours] - features[..., None]).abs_()
        self.tried = self.links.allowed & (apart <= likeness.delta)  # [P, R, 16]
        self.who = torch.arange(features.numel(), dtype=torch.int64, device=planes.device).view_as(features)
        self.domain, self.link = torch.zeros_like(features), torch.full_like(features, MISS)

    def run(self, images: int) -> Linked:
        """The symbols of that many images, whose planes follow one another."""
        with full_precision(self.domain.device):
            for front in track(wavefronts(self.grid), "matching"):
                self._search(self._try_links(front))
        scale = self.matcher.fit(self.who.flatten(), (self.pool.starts + self.domain).flatten()).scale
        scale, mean = self.quantizer.indices(scale.view(images, -1), self.ranges.mean.view(images, -1))
        domain = self.domain.view(images, -1)
        return Linked(Choices(domain, torch.zeros_like(domain), scale, mean), self.link.view(images, -1))

    def _try_links(self, front: slice) -> Tensor:
        """Give each range its best link, and return those that miss."""
        who, candidates = self.who[:, front], self.links.candidates(front, self.domain, self.grid)
        errors = self.matcher.compare(who, self.pool.starts[..., None] + candidates, self.tried[:, front])
        error, best = errors.min(2)
        hit = error < self.limit
        self.link[:, front] = best.where(hit, MISS)
        self.domain[:, front] = candidates.gather(2, best[..., None])[..., 0]
        return who[~hit]

    def _search(self, misses: Tensor) -> None:
        if len(misses):
            numbers = self.matcher.search(misses, self.spans.index_select(0, misses))
            self.domain.view(-1).index_copy_(0, misses, numbers.remainder(self.grid.domain_count))
