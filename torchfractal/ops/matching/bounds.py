"""Domains in groups, and lower bounds on the error of a whole group. The search is built on these."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal.ops.fit import FLAT, Moments, Rounding
from torchfractal.ops.precision import matmul

# Scores in one tile. On a CPU that many a thread stay in cache; on a GPU they keep every core busy.
_CPU_TILE, _GPU_TILE = 1 << 20, 1 << 26
_TILE_COLUMNS = 1024

# When offsets are coarse, a group holds domains of similar mean from one of this many bands of norm.
_NORM_BANDS = 12


def tile_size(device: torch.device) -> int:
    """How many elements to work on at a time."""
    return _CPU_TILE * min(torch.get_num_threads(), 4) if device.type == "cpu" else _GPU_TILE


class Groups(NamedTuple):
    """The domains of ``P`` planes, each pool in ``G`` groups of ``g`` similar ones."""

    number: Tensor  # [P * G, g] each member's place in its pool
    members: Moments  # [P * G, g, ...]
    norms: tuple[Tensor, Tensor]  # [P * G] least and greatest
    means: tuple[Tensor, Tensor]  # [P * G] least and greatest

    @classmethod
    def of(cls, domains: Tensor, by_mean: bool) -> "Groups":
        """Group flat domains ``[P, D, n]`` by norm, and ``by_mean`` too if asked."""
        planes, count, _ = domains.shape
        # Small groups bound tightly and large ones are few: about √D / 4 members balances the two.
        size = min(64, max(8, 1 << max(count.bit_length() // 2 - 2, 0)))
        moments = Moments.of(domains)
        order = moments.energy.argsort(stable=True)
        places = torch.arange(-(-count // size) * size, device=domains.device)
        if by_mean:
            band = places[:count] // (size * -(-count // (size * _NORM_BANDS)))
            order = order.gather(1, moments.mean.gather(1, order).add(band * 512).argsort(stable=True))
        number = order[:, places.clamp(max=count - 1)]
        first = count * torch.arange(planes, device=domains.device)[:, None]
        members = Moments(*(field.flatten(0, 1) for field in moments)).take((number + first).view(-1, size))
        return cls(
            number.view(-1, size), members, members.energy.sqrt().aminmax(dim=1), members.mean.aminmax(dim=1)
        )

    def directions(self, planes: int) -> Tensor:
        """The members centred and normalised, ``[P, G * g, n]``."""
        pixels, remainder, _, energy = self.members
        unit = (pixels - remainder[..., None]).mul_(energy.clamp(min=FLAT).rsqrt()[..., None])
        return unit.view(planes, -1, pixels.shape[-1])


def half_turn_parts(pixels: Tensor) -> Tensor:
    """Split flat blocks ``[P, ..., n]`` into what a half turn keeps and negates: ``[P, 2, ..., ⌈n/2⌉]``.

    If two blocks' parts have the dot products ``u`` and ``v``, the blocks have ``u + v``, and ``u − v``
    with one of them upside down. The larger magnitude is ``|u| + |v|``: two isometries for the cost of one.
    """
    n = pixels.shape[-1]
    head, tail = pixels[..., : (n + 1) // 2], pixels.flip(-1)[..., : (n + 1) // 2]
    parts = torch.stack([head + tail, head - tail], 1).mul_(0.5**0.5)
    if n % 2:
        parts[..., -1] *= 0.5**0.5  # the centre pixel was added to itself
    return parts


def peak_correlations(ranges: Tensor, domains: Tensor, group: int) -> Tensor:
    """The largest ``|range · domain|`` in each group of domains, ``[P, G, R]``.

    ``ranges`` is ``[P, parts, R, variants, m]`` and ``domains`` is ``[P, parts, G * group, m]``; the
    magnitudes of the parts add up. Only ``amax`` reads the scores, as ``argmax`` is ten times slower.
    """
    planes, parts, count, variants, _ = ranges.shape
    groups = domains.shape[2] // group
    width = min(count, _TILE_COLUMNS // variants)
    height = min(groups, max(1, tile_size(ranges.device) // (planes * parts * group * variants * width)))
    threads = torch.get_num_threads()
    height -= height % threads if height > threads else 0
    # One buffer for all tiles: fresh ones would cost more in page faults than in arithmetic.
    buffers = ranges.new_empty(parts, planes * height * group * variants * width)
    peaks = ranges.new_empty(planes, groups, count)
    for left in range(0, count, width):
        columns = ranges[:, :, left : left + width].permute(0, 1, 4, 3, 2).flatten(3)
        for top in range(0, groups, height):
            rows = domains[:, :, top * group : (top + height) * group]
            scores = [_magnitudes(rows[:, part], columns[:, part], buffers[part]) for part in range(parts)]
            total = scores[0].add_(scores[1]) if parts == 2 else scores[0]
            total = total.view(planes, rows.shape[2] // group, group * variants, -1)
            peaks[:, top : top + height, left : left + width] = total.amax(2)
    return peaks


def _magnitudes(rows: Tensor, columns: Tensor, buffer: Tensor) -> Tensor:
    """``|rows @ columns|`` for ``[P, h, m]`` and ``[P, m, w]``, written into ``buffer``."""
    threads = torch.get_num_threads()
    if len(rows) == 1 and rows.shape[1] % threads == 0:
        # A band of rows for each thread, as the ops that follow divide them, keeps scores near one core.
        rows, columns = rows.reshape(threads, -1, rows.shape[2]), columns.expand(threads, -1, -1)
    shape = (len(rows), rows.shape[1], columns.shape[2])
    return matmul(rows, columns, out=buffer[: math.prod(shape)].view(shape)).abs_()


def contrast_bound(peak: Tensor, norms: tuple[Tensor, Tensor], quantizer: Rounding | None) -> Tensor:
    """The least that any member can add to a range's energy (a negative number, when it helps).

    A domain scaled to norm ``a``, whose normalised correlation is at most ``peak``, adds at least
    ``a (a − 2 peak)``. That is least at the reachable ``a`` nearest to ``peak``.
    The result has the shape of ``peak``, to which the groups' least and greatest ``norms`` broadcast.
    """
    if quantizer is None:
        return -peak.square()
    smallest, largest = quantizer.lattice(peak.device)[0].abs().aminmax()
    amplitude = peak.clamp(smallest * norms[0], largest * norms[1])
    return amplitude.sub(peak, alpha=2).mul_(amplitude)


def lattice_bound(
    peak: Tensor, mean: Tensor, groups: Groups, group: Tensor, lattice: tuple[Tensor, Tensor]
) -> Tensor:
    """Like ``contrast_bound`` for ``M`` pairs of a range and a ``group``, but level by level.

    Coarse offsets miss the range's ``mean`` with most domains, so counting that error prunes far more.
    ``peak``, ``mean``, ``group`` and the result are ``[M]``.
    """
    scale, offset = lattice
    n = groups.members.pixels.shape[-1]
    weakest, strongest, darkest, brightest = (end[group, None] for end in (*groups.norms, *groups.means))
    peak = peak[:, None]
    amplitude = peak.clamp(scale.abs() * weakest, scale.abs() * strongest)
    miss = (mean[:, None] - offset).addcmul_(scale, (darkest + brightest) / 2, value=-1).abs_()
    miss.addcmul_(scale.abs(), (brightest - darkest) / 2, value=-1).clamp_(min=0)
    return amplitude.sub(peak, alpha=2).mul_(amplitude).addcmul_(miss, miss, value=n).amin(1)
