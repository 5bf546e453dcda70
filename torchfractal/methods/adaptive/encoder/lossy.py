"""From planes to a tree: draft, search, plan, and close the loop."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfractal._support.progress import track
from torchfractal.methods.adaptive.encoder import fractal
from torchfractal.methods.adaptive.encoder.closed_loop import Care, Coded, drifted, realise
from torchfractal.methods.adaptive.encoder.domains import Domains
from torchfractal.methods.adaptive.encoder.efforts import Effort
from torchfractal.methods.adaptive.encoder.fractal import Shortlist
from torchfractal.methods.adaptive.encoder.partition import LeafModes, Partitioner, Plan
from torchfractal.methods.adaptive.encoder.source import Source
from torchfractal.methods.adaptive.encoder.strength import aimed
from torchfractal.methods.adaptive.format.steps import PER_OCTAVE, step_size
from torchfractal.methods.adaptive.format.tree import join
from torchfractal.ops.dispatch import samples_at_once

_PLANE_SAMPLES = 1 << 22  # on a CPU, planes are coded together up to this size
_AIMED_PIXELS = 1 << 23  # beyond it, the 0.7% that ``aimed`` saves is not worth one more copy of the planes
_REPLANS = 3  # after drift; the last one goes without fractal terms
# A search serves other steps within half an octave of its own. Within a sixth the tree serves too, which
# takes a quarter of the time. But sizes then change less with the step, so that is done only a few times.
_SEARCH_REACH, _PLAN_REACH, _REPLAYS = PER_OCTAVE // 2, PER_OCTAVE // 6, 3


@dataclass
class _Memory:
    """What coding some planes has found, kept for other trials."""

    searched: int  # the step of the search
    shortlists: dict[int, Shortlist]
    planned: int  # the step of the rest
    plans: list[Plan]
    aim: Tensor  # [P, H, W]
    decoded: Tensor  # [P, H, W]
    replays: int

    def factor(self, step: int) -> float:
        """What takes these planes to the units of another step."""
        return step_size(self.planned) / step_size(step)


class TreeEncoder:
    """Codes sources. If told to ``remember``, it takes them for the same images at other steps."""

    def __init__(self, effort: Effort, remember: bool) -> None:
        self.effort, self.remember = effort, remember
        self._memories: dict[int, _Memory] = {}

    def code(self, source: Source, step: int) -> Coded:
        parts = [
            self._code(number, part, step)
            for number, part in enumerate(track(list(_parts(source)), "coding"))
        ]
        if len(parts) == 1:
            return parts[0]
        roots, tiers, planes = zip(*parts, strict=True)
        return Coded(torch.cat(roots), join(tiers), torch.cat(planes))

    def _code(self, number: int, source: Source, step: int) -> Coded:
        remember = self.remember and source.counted is None
        memory = self._memories.get(number) if remember else None
        if memory and (coded := self._replayed(memory, source, step)):
            return coded
        planner = Partitioner(source, self.effort.planned_bases * source.tools.secondary)
        coded, found = self._planned(planner, step, memory)
        if remember:
            self._memories[number] = found
        return coded

    def _planned(self, planner: Partitioner, step: int, memory: _Memory | None) -> tuple[Coded, _Memory]:
        """Search, unless the ``memory`` is of a step nearby; review; and plan until nothing drifts."""
        source, coder = planner.source, planner
        if memory and abs(memory.searched - step) <= _SEARCH_REACH:
            searched, shortlists = memory.searched, memory.shortlists
            reference = memory.decoded * memory.factor(step)
        else:
            searched, shortlists, reference = step, {}, self._draft(planner)
        modes = self._modes(planner, reference, shortlists)
        review = Care(self.effort.loops - 1, bases=planner.bases)
        for _ in range(self.effort.reviews):
            plans = planner.plan(modes)
            tiers, reference = realise(coder, plans, reference, review)[1:]
            if source.tools.residual and source.planes[0].numel() <= _AIMED_PIXELS:
                coder = Partitioner(aimed(source, reference, tiers), 0)
            del tiers
            chosen = {plan.size: Shortlist.of(plan) for plan in plans if plan.size in modes}
            modes = self._modes(planner, reference, chosen)
        for attempt in range(_REPLANS + 1):
            plans = planner.plan(modes)
            coded = realise(coder, plans, reference, self._care(source))
            if not (wrong := drifted(source, plans, coded.planes, all_maps=attempt == _REPLANS - 1)):
                break
            modes = {size: planner.withdraw(modes.get(size), size, blocks) for size, blocks in wrong.items()}
        replays = memory.replays if memory else 0
        return coded, _Memory(searched, shortlists, step, plans, coder.source.planes, coded.planes, replays)

    def _replayed(self, memory: _Memory, source: Source, step: int) -> Coded | None:
        """The remembered plan at another step, if that is near enough and nothing drifts."""
        is_near = abs(memory.planned - step) <= _PLAN_REACH and memory.replays < _REPLAYS
        if not (is_near and source.tools.residual):
            return None
        memory.replays += 1
        factor = memory.factor(step)
        plans = [plan.rescaled(factor) for plan in memory.plans]
        coder = Partitioner(source._replace(planes=memory.aim * factor), 0)
        coded = realise(coder, plans, memory.decoded * factor, self._care(source))
        return None if drifted(source, plans, coded.planes, all_maps=False) else coded

    def _care(self, source: Source) -> Care:
        return Care(self.effort.loops, rdoq=True, bases=self.effort.bases * source.tools.secondary)

    def _draft(self, planner: Partitioner) -> Tensor:
        """About what the planes will decode to."""
        reference = planner.source.planes
        for draft in range(self.effort.drafts * planner.source.tools.fractal):
            plans = planner.plan(self._modes(planner, reference, {}) if draft else {})
            care = self._care(planner.source) if draft else Care(0)
            reference = realise(planner, plans, reference, care).planes
        return reference

    def _modes(
        self, planner: Partitioner, reference: Tensor, shortlists: dict[int, Shortlist]
    ) -> dict[int, LeafModes]:
        """With domains from ``reference``. Sizes missing from ``shortlists`` are searched and added."""
        effort, tools = self.effort, planner.source.tools
        if not tools.fractal:
            return {}
        modes = {}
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
