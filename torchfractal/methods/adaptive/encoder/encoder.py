"""The adaptive encoder: draft, search, plan, and close the loop."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal._support.progress import track
from torchfractal.images.colour import Colour, principal_angles
from torchfractal.methods.adaptive.encoder.closed_loop import Coded, drifted, realise
from torchfractal.methods.adaptive.encoder.domains import contracted
from torchfractal.methods.adaptive.encoder.partition import Partitioner, Shortlist
from torchfractal.methods.adaptive.encoder.quality import step_number
from torchfractal.methods.adaptive.encoder.strength import best_strength
from torchfractal.methods.adaptive.format.limits import MAP_SIZES
from torchfractal.methods.adaptive.format.restoration import FULL_STRENGTH
from torchfractal.methods.adaptive.format.steps import PER_OCTAVE, step_size
from torchfractal.methods.adaptive.format.synthesis import colour_of
from torchfractal.methods.adaptive.format.tables import Tools
from torchfractal.methods.adaptive.format.tree import Head, Tree, block_sizes, canvas, join
from torchfractal.ops.blocks import pad_to
from torchfractal.ops.dispatch import samples_at_once


class Effort(NamedTuple):
    """How hard the encoder tries."""

    drafts: int  # codings made to see what the domains will look like; with 0, the original serves
    sizes: tuple[int, ...]  # of the blocks that are searched
    candidates: int  # domains compared with each block
    shortlist: int  # of those, how many get a full RD cost
    reviews: int  # times the chosen maps are costed again on what they really decode to
    loops: int  # of the closed loop
    rdoq: bool  # rate-distortion optimised quantization of the coefficients
    fit_filter: bool  # whether the filter's strength is fitted to the image


EFFORTS = {
    1: Effort(0, (16, 8), 5, 1, 0, 1, False, False),
    2: Effort(0, MAP_SIZES, 12, 1, 0, 2, True, True),
    3: Effort(1, MAP_SIZES, 12, 1, 0, 2, True, True),
    4: Effort(1, MAP_SIZES, 32, 1, 1, 2, True, True),
    5: Effort(1, MAP_SIZES, 72, 3, 1, 2, True, True),
    6: Effort(1, MAP_SIZES, 96, 4, 1, 3, True, True),
    7: Effort(2, MAP_SIZES, 128, 4, 1, 3, True, True),
    8: Effort(2, MAP_SIZES, 128, 6, 2, 4, True, True),
    9: Effort(3, MAP_SIZES, 128, 8, 2, 5, True, True),
}

_PLANE_SAMPLES = 1 << 22  # on a CPU, planes are coded together up to this size
_REPLANS = 3  # after drift; the last one goes without fractal terms
_OVERSHOOT = 1.25  # steps; about the largest error beside a hard edge
_REUSE = PER_OCTAVE // 2  # a search serves steps within half an octave of its own
_UNFILTERED_STEP = step_number(3.0)  # below it, and on flat images, the filter is not applied unchecked


class _Search(NamedTuple):
    """A search of some planes, kept for other trials."""

    step: int
    reference: Tensor  # [P, H, W] the planes that domains were taken from, in units of that step
    shortlists: dict[int, Shortlist]


class Encoder:
    """Codes ``[N, C, H, W]`` on the 0–255 scale, at one step or at several in turn."""

    def __init__(self, images: Tensor, tools: Tools, effort: int) -> None:
        self.images, self.tools, self.effort = images, tools, EFFORTS[effort]
        self.shape = (images.shape[1], images.shape[2], images.shape[3])
        self.centres = images.mean(3).mean(2).round().long().tolist()
        self.angles = principal_angles(images)
        self._searches: dict[int, _Search] = {}

    def at(self, step: int) -> Tree:
        """The tree for a step number."""
        heads = [
            Head(step, tuple(centre), angles, (0, 0))
            for centre, angles in zip(self.centres, self.angles, strict=True)
        ]
        colour = colour_of(heads, self.images.device)
        planes = pad_to(self._planes(colour), *canvas(self.shape))
        chunks = planes.split(max(1, samples_at_once(_PLANE_SAMPLES, planes.device) // planes[0].numel()))
        parts = [self._code(number, some, step) for number, some in enumerate(track(chunks, "coding"))]
        levels = join([part.levels for part in parts])
        if self.effort.fit_filter:
            decoded = torch.cat([part.planes for part in parts]) if parts[1:] else parts[0].planes
            strength = best_strength(decoded, planes, levels, len(heads))
        else:
            detailed = levels[0].split.view(len(heads), -1).any(1) & (step > _UNFILTERED_STEP)
            strength = [[FULL_STRENGTH * own] * 2 for own in detailed.tolist()]
        roots = torch.cat([part.roots for part in parts])
        return Tree(
            [head._replace(strength=tuple(own)) for head, own in zip(heads, strength, strict=True)],
            roots,
            levels,
        )

    def _planes(self, colour: Colour) -> Tensor:
        planes = colour.to_planes(self.images)
        if (channels := self.shape[0]) in (2, 4):
            # Clear and opaque pixels are pushed past the ends of alpha's range, where the decoder's clamp
            # undoes the coding error, so they stay clear and opaque.
            alpha = self.images[:, -1]
            planes[channels - 1 :: channels] += _OVERSHOOT * ((alpha >= 255).float() - (alpha <= 0).float())
        return planes

    def _code(self, number: int, planes: Tensor, step: int) -> Coded:
        source = Partitioner(planes, self.shape[1:], block_sizes(self.shape, self.tools.residual), self.tools)
        if not self.tools.fractal:
            return realise(source, source.plan({}), planes, self.effort.rdoq, loops=0)
        search = self._searches.get(number)
        if search is not None and abs(search.step - step) <= _REUSE:
            reference = search.reference * (step_size(search.step) / step_size(step))
            return self._with_maps(source, reference, search.shortlists)

        reference = planes
        if self.effort.drafts:
            reference = realise(source, source.plan({}), planes, rdoq=False, loops=0).planes
        for _ in range(self.effort.drafts - 1):
            reference = self._with_maps(source, reference, {}).planes
        self._searches[number] = search = _Search(step, reference, {})
        return self._with_maps(source, reference, search.shortlists)

    def _with_maps(self, source: Partitioner, reference: Tensor, shortlists: dict[int, Shortlist]) -> Coded:
        """Code with domains from ``reference``. Sizes missing from ``shortlists`` are searched and added."""
        effort, domains, modes = self.effort, contracted(reference), {}
        for size in track([size for size in source.sizes if size in effort.sizes], "matching"):
            if size not in shortlists:
                shortlists[size] = source.search(domains, size, effort.candidates, effort.shortlist)
            modes[size] = source.with_maps(domains, size, shortlists[size])
        for _ in range(effort.reviews):
            plans = source.plan(modes)
            reference = realise(source, plans, reference, rdoq=False, loops=effort.loops - 1).planes
            domains = contracted(reference)
            modes = {
                p.size: source.with_maps(domains, p.size, p.shortlist()) for p in plans if p.size in modes
            }
        for attempt in range(_REPLANS + 1):
            plans = source.plan(modes)
            coded = realise(source, plans, reference, effort.rdoq, effort.loops)
            if not (wrong := drifted(source, plans, coded.planes, all_maps=attempt == _REPLANS - 1)):
                break
            modes = {size: source.withdraw(modes.get(size), size, blocks) for size, blocks in wrong.items()}
        return coded
