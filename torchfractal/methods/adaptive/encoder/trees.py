"""Trees for a batch: its planes in parts that fit in memory, and work reused from one step to the next."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfractal._support.progress import track
from torchfractal.kernels.channels import plane_groups
from torchfractal.methods.adaptive.encoder import lossy
from torchfractal.methods.adaptive.encoder.closed_loop import Coded, quantize
from torchfractal.methods.adaptive.encoder.drift import drifted
from torchfractal.methods.adaptive.encoder.efforts import Effort
from torchfractal.methods.adaptive.encoder.source import Source
from torchfractal.methods.adaptive.format.steps import PER_OCTAVE, step_size
from torchfractal.methods.adaptive.format.tools import Tools
from torchfractal.methods.adaptive.format.tree import join
from torchfractal.ops.dispatch import samples_at_once

_PLANE_SAMPLES = 1 << 22  # on a CPU, planes are coded together up to this size
# A search serves other steps within half an octave. Within a sixth the tree serves too, which takes a quarter
# of the time. But sizes then change less with the step, so that is done only a few times.
_SEARCH_REACH, _PLAN_REACH, _MOST_REUSES = PER_OCTAVE // 2, PER_OCTAVE // 6, 3


@dataclass
class _Earlier:
    """An earlier coding of some planes."""

    step: int
    search_step: int  # at which its shortlists were made
    decisions: lossy.Decisions
    decoded: Tensor  # [P, H, W]
    reuses: int  # of its tree, and of those before it

    def factor(self, step: int) -> float:
        """What takes its planes to the units of another step."""
        return step_size(self.step) / step_size(step)


class TreeEncoder:
    """Codes sources. With ``trials``, it takes them for the same images at other steps."""

    def __init__(self, effort: Effort, trials: bool) -> None:
        self.effort, self.trials = effort, trials
        self._latest: dict[int, _Earlier] = {}  # by part

    def code(self, source: Source, step: int) -> Coded:
        parts = track(_parts(source), "coding")
        coded = [self._code(number, source.part(*part), step) for number, part in enumerate(parts)]
        if len(coded) == 1:
            return coded[0]
        roots, tiers, planes = zip(*coded, strict=True)
        return Coded(torch.cat(roots), join(tiers), torch.cat(planes))

    def _code(self, number: int, source: Source, step: int) -> Coded:
        if not self.trials or source.counted is not None:  # Exact cells change with the step.
            return lossy.encode(source, self.effort)[0]
        earlier = self._latest.get(number)
        if earlier and (requantized := self._requantized(earlier, source, step)):
            return requantized
        if earlier and abs(earlier.search_step - step) <= _SEARCH_REACH:
            search_step, shortlists = earlier.search_step, earlier.decisions.shortlists
            coded, decisions = lossy.encode(
                source, self.effort, earlier.decoded * earlier.factor(step), shortlists
            )
        else:
            search_step, (coded, decisions) = step, lossy.encode(source, self.effort)
        self._latest[number] = _Earlier(
            step, search_step, decisions, coded.planes, earlier.reuses if earlier else 0
        )
        return coded

    def _requantized(self, earlier: _Earlier, source: Source, step: int) -> Coded | None:
        """The earlier tree at another step, if that is near enough and nothing drifts."""
        is_near = abs(earlier.step - step) <= _PLAN_REACH and earlier.reuses < _MOST_REUSES
        if not (is_near and source.tools.residual):
            return None
        earlier.reuses += 1
        factor = earlier.factor(step)
        plans = [plan.rescaled(factor) for plan in earlier.decisions.plans]
        precompensated = replace(source, planes=earlier.decisions.planes * factor)
        coded = quantize(
            precompensated, plans, earlier.decoded * factor, lossy.final_quantization(self.effort)
        )
        return None if drifted(source, plans, coded.planes, all_maps=False) else coded


def _parts(source: Source) -> list[tuple[slice, Tools]]:
    """Whole images if they fit in memory; or else luma with its chroma, and other planes one by one."""
    tools, count = source.tools, len(source.planes)
    images = samples_at_once(_PLANE_SAMPLES, source.planes.device) // source.planes[: tools.channels].numel()
    if length := images * tools.channels:
        return [(slice(first, first + length), tools) for first in range(0, count, length)]
    parts = []
    for first in range(0, count, tools.channels):
        for group in plane_groups(tools.channels):
            alone = tools._replace(channels=group.stop - group.start)
            if tools.weights and group.start:  # or alpha would pass for luma
                alone = alone._replace(weights=tools.weights._replace(luma_slope=0))
            parts.append((slice(first + group.start, first + group.stop), alone))
    return parts
