"""Comparisons of ranges with the domains of a sorted pool, and their count."""

from functools import cached_property

import torch
from torch import Tensor

from torchfractal.kernels.span_search import BLOCK, Domains, Ranges, Scales, pair_errors, search_spans
from torchfractal.methods.correlation.pool import SortedPool
from torchfractal.ops.dispatch import array_of, compilable, compiled
from torchfractal.ops.fit import FLAT, Fit, Moments, Rounding, quantized_fit
from torchfractal.ops.precision import matmul


class Matcher:
    """Flat ``ranges`` ``[P × R, n]`` and their ``pool``, under a centred quantizer with even steps."""

    def __init__(self, ranges: Moments, pool: SortedPool, quantizer: Rounding) -> None:
        self.comparisons = 0
        self._ranges, self._pool, self._quantizer = ranges, pool, quantizer

    def fit(self, who: Tensor, numbers: Tensor) -> Fit:
        """The fit ``[M]`` of each range ``who`` with its own domain. It is not counted as a comparison."""
        ranges, domains = self._ranges.take(who), self._pool.moments(numbers)
        return quantized_fit((ranges.pixels * domains.pixels).sum(1), ranges, domains, self._quantizer)

    def compare(self, who: Tensor, numbers: Tensor, tried: Tensor) -> Tensor:
        """The errors of ranges ``who`` ``[P, B]`` with domains ``[P, B, K]``, or inf if not ``tried``."""
        self.comparisons += int(tried.count_nonzero())
        errors: Tensor
        if self._compilable():
            errors = compiled(pair_errors, *self._operands, who, numbers, self._places, tried)
        else:
            pairs = plane, member, _ = tried.nonzero(as_tuple=True)
            errors = self._ranges.energy.new_full(tried.shape, torch.inf)
            errors[pairs] = self.fit(who[plane, member], numbers[pairs]).error
        return errors

    def search(self, who: Tensor, spans: Tensor) -> Tensor:
        """The number ``[M]`` of the best domain in each of ``spans`` ``[M, 2]``; of equals, the first."""
        self.comparisons += int(spans.diff().sum())
        if self._compilable():
            places = compiled(search_spans, *self._operands, who, spans, torch.get_num_threads())
            return self._pool.numbers.take(places)
        places = torch.empty_like(who)
        # Ranges with the same span share a matmul. Any wider sharing would compare more than the method does.
        for start, stop in sorted(set(map(tuple, spans.tolist()))):
            alike = (spans[:, 0] == start) & (spans[:, 1] == stop)
            places[alike] = self._search_span(self._ranges.take(who[alike]), start, stop)
        return self._pool.numbers.take(places)

    def _search_span(self, ranges: Moments, start: int, stop: int) -> Tensor:
        found = []
        for at, domains in self._pool.pieces(start, stop):
            products = matmul(ranges.pixels, domains.pixels.T)
            fit = quantized_fit(products, ranges.unsqueeze(1), domains, self._quantizer)
            error, best = fit.error.min(1, keepdim=True)
            found.append((error, at + best))
        errors, places = (torch.cat(field, 1) for field in zip(*found, strict=True))
        return places.gather(1, errors.argmin(1, keepdim=True))[:, 0]

    def _compilable(self) -> bool:
        return self._ranges.pixels.shape[1] == BLOCK**2 and compilable(self._ranges.pixels)

    @cached_property
    def _operands(self) -> tuple[Ranges, Domains, Scales]:
        """What the kernels take, made once for all wavefronts."""
        pixels, remainder, mean, energy = self._ranges
        bias = mean - self._quantizer(torch.zeros_like(mean), mean)[1]
        paired = pixels.view(-1, BLOCK // 2, 2, BLOCK).mT.flatten(1)
        ranges = paired, BLOCK**2 * remainder, energy + BLOCK**2 * bias.square()
        levels = self._quantizer.lattice(mean.device)[0].tolist()
        scales = levels[0], levels[1] - levels[0], len(levels) - 1.0, FLAT
        return tuple(map(array_of, ranges)), tuple(map(array_of, self._pool.in_planes())), scales

    @cached_property
    def _places(self) -> Tensor:
        """The place of each domain's number."""
        numbers = self._pool.numbers
        places = torch.arange(len(numbers), dtype=torch.int64, device=numbers.device)
        return torch.empty_like(numbers).scatter_(0, numbers, places)
