"""The search, a wavefront at a time: try the links, and search the pool only where they all miss."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal._support.progress import track
from torchfractal.methods.correlation.links import MISS, Linked, Wavefront, wavefront_count, wavefronts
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
    """One search of planes ``[P, H, W]`` on the canvas. A link hits below a mean error of ``threshold``."""

    def __init__(
        self, planes: Tensor, grid: Grid, quantizer: Quantizer, threshold: float, likeness: Likeness
    ) -> None:
        self.grid, self.quantizer, self.delta = grid, quantizer, likeness.delta
        self.limit = threshold * grid.block**2
        self.pool = SortedPool(planes, grid, likeness.feature, quantizer)
        self.ranges = Moments.of(grid.ranges(planes).flatten(2).flatten(0, 1))
        self.features = measure(range_blocks(planes, grid.block), likeness.feature)
        self.spans = self.pool.spans(self.features, likeness.window)
        self.domain, self.link = torch.zeros_like(self.features), torch.full_like(self.features, MISS)
        self.scale = planes.new_zeros(self.features.shape)

    def run(self, images: int) -> Linked:
        """The symbols of that many images, whose planes follow one another."""
        device = self.scale.device
        with full_precision(device):
            for front in track(wavefronts(self.grid, device), "matching", wavefront_count(self.grid)):
                self._try_links(front)
                self._search_misses(front)
        scale, mean = self.quantizer.indices(self.scale.view(images, -1), self.ranges.mean.view(images, -1))
        domain = self.domain.view(images, -1)
        return Linked(Choices(domain, torch.zeros_like(domain), scale, mean), self.link.view(images, -1))

    def _try_links(self, front: Wavefront) -> None:
        candidates = front.candidates(self.domain, self.grid)
        apart = (self.features[:, front.neighbours] - self.features[:, front.ranges][..., None]).abs()
        tried = plane, member, _ = (front.allowed & (apart <= self.delta)).nonzero(as_tuple=True)
        errors, scales = self.scale.new_full(apart.shape, torch.inf), self.scale.new_zeros(apart.shape)
        errors[tried], scales[tried] = self.pool.compare(
            self.ranges.take(plane * self.grid.range_count + front.ranges[member]),
            plane * self.grid.domain_count + candidates[tried],
        )
        error, best = errors.min(2, keepdim=True)
        self.link[:, front.ranges] = torch.where(error < self.limit, best, MISS)[..., 0]
        self.domain[:, front.ranges] = candidates.gather(2, best)[..., 0]
        self.scale[:, front.ranges] = scales.gather(2, best)[..., 0]

    def _search_misses(self, front: Wavefront) -> None:
        plane, member = (self.link[:, front.ranges] == MISS).nonzero(as_tuple=True)
        misses = plane * self.grid.range_count + front.ranges[member]
        # Ranges with the same span share a matmul. Any wider sharing would compare more than the method does.
        spans = self.spans.view(-1, 2)[misses]
        for start, stop in sorted(set(map(tuple, spans.tolist()))):
            alike = misses[(spans[:, 0] == start) & (spans[:, 1] == stop)]
            number, scale = self.pool.search(self.ranges.take(alike), start, stop)
            self.domain.view(-1)[alike] = number % self.grid.domain_count
            self.scale.view(-1)[alike] = scale
