"""From planes to a tree: draft, search, plan, and close the loop."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal._support.progress import track
from torchfractal.methods.adaptive.encoder import fractal
from torchfractal.methods.adaptive.encoder.closed_loop import Care, Coded, drifted, realise
from torchfractal.methods.adaptive.encoder.domains import Domains
from torchfractal.methods.adaptive.encoder.efforts import Effort
from torchfractal.methods.adaptive.encoder.fractal import Shortlist
from torchfractal.methods.adaptive.encoder.partition import LeafModes, Partitioner
from torchfractal.methods.adaptive.encoder.source import Source
from torchfractal.methods.adaptive.format.steps import PER_OCTAVE, step_size
from torchfractal.methods.adaptive.format.tree import join
from torchfractal.ops.dispatch import samples_at_once

_PLANE_SAMPLES = 1 << 22  # on a CPU, planes are coded together up to this size
_REPLANS = 3  # after drift; the last one goes without fractal terms
_REUSE = PER_OCTAVE // 2  # a search serves steps within half an octave of its own


class _Search(NamedTuple):
    """A search of some planes, kept for other trials."""

    step: int
    reference: Tensor  # [P, H, W] the planes that domains were taken from, in units of that step
    shortlists: dict[int, Shortlist]


class TreeEncoder:
    """Codes sources. If told to ``remember``, it takes them for the same images at other steps."""

    def __init__(self, effort: Effort, remember: bool) -> None:
        self.effort, self.remember = effort, remember
        self._searches: dict[int, _Search] = {}

    def code(self, source: Source, step: int) -> Coded:
        parts = [
            self._code(number, part, step)
            for number, part in enumerate(track(list(_parts(source)), "coding"))
        ]
        if len(parts) == 1:
            return parts[0]
        roots, levels, planes = zip(*parts, strict=True)
        return Coded(torch.cat(roots), join(levels), torch.cat(planes))

    def _code(self, number: int, source: Source, step: int) -> Coded:
        effort, tools = self.effort, source.tools
        planner = Partitioner(source, effort.planned_bases * tools.secondary)
        care = Care(effort.loops, rdoq=True, bases=effort.bases * tools.secondary)
        if not tools.fractal:
            return realise(planner, planner.plan({}), source.planes, care)
        search = self._searches.get(number)
        if search is not None and abs(search.step - step) <= _REUSE and source.counted is None:
            reference, shortlists = (
                search.reference * (step_size(search.step) / step_size(step)),
                search.shortlists,
            )
        else:
            reference, shortlists = self._draft(planner, care), {}
            if self.remember and source.counted is None:
                self._searches[number] = _Search(step, reference, shortlists)

        modes = self._modes(planner, reference, shortlists)
        for _ in range(effort.reviews):
            plans = planner.plan(modes)
            reference = realise(planner, plans, reference, Care(effort.loops - 1, bases=planner.bases)).planes
            modes = self._modes(
                planner, reference, {p.size: Shortlist.of(p) for p in plans if p.size in modes}
            )
        for attempt in range(_REPLANS + 1):
            plans = planner.plan(modes)
            coded = realise(planner, plans, reference, care)
            if not (wrong := drifted(source, plans, coded.planes, all_maps=attempt == _REPLANS - 1)):
                break
            modes = {size: planner.withdraw(modes.get(size), size, blocks) for size, blocks in wrong.items()}
        return coded

    def _draft(self, planner: Partitioner, care: Care) -> Tensor:
        """About what the planes will decode to."""
        reference = planner.source.planes
        for draft in range(self.effort.drafts):
            plans = planner.plan(self._modes(planner, reference, {}) if draft else {})
            reference = realise(planner, plans, reference, care if draft else Care(0)).planes
        return reference

    def _modes(
        self, planner: Partitioner, reference: Tensor, shortlists: dict[int, Shortlist]
    ) -> dict[int, LeafModes]:
        """With domains from ``reference``. Sizes missing from ``shortlists`` are searched and added."""
        effort, tools, modes = self.effort, planner.source.tools, {}
        found = Domains.of(reference, tools.channels)
        for size in track([size for size in planner.source.sizes if size in effort.sizes], "matching"):
            if size not in shortlists:
                shortlists[size] = fractal.search(planner, found, size, effort.candidates, effort.shortlist)
            modes[size] = fractal.with_maps(planner, found, size, shortlists[size])
        return modes


def _parts(source: Source) -> Iterator[Source]:
    """Whole images if they fit in memory; or else luma with its chroma, and other planes one by one."""
    tools, count = source.tools, len(source.planes)
    images = samples_at_once(_PLANE_SAMPLES, source.planes.device) // source.planes[: tools.channels].numel()
    start = 0
    while start < count:
        together = 3 if tools.is_chroma(start + 1) else 1
        stop = start + (images * tools.channels or together)
        own = tools if images else tools._replace(channels=together)
        if own.weights and start % tools.channels:  # alone, alpha would pass for luma
            own = own._replace(weights=own.weights._replace(luma_slope=0))
        yield source.part(slice(start, stop), own)
        start = stop
