"""The adaptive encoder: colours, exact cells, the tree of all the rest, and the filter's strength."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchfractal.images.colour import Colour, chroma_angles
from torchfractal.images.levels import Spans
from torchfractal.methods.adaptive.encoder.closed_loop import Coded
from torchfractal.methods.adaptive.encoder.efforts import Effort
from torchfractal.methods.adaptive.encoder.exact_cells import ExactCells
from torchfractal.methods.adaptive.encoder.filtering import best_strength
from torchfractal.methods.adaptive.encoder.graphics import are_graphics
from torchfractal.methods.adaptive.encoder.kernels.residual import compile_encoder
from torchfractal.methods.adaptive.encoder.masking import masked_steps
from torchfractal.methods.adaptive.encoder.quality import step_number
from torchfractal.methods.adaptive.encoder.sharpening import sharpened
from torchfractal.methods.adaptive.encoder.source import Source
from torchfractal.methods.adaptive.encoder.survey import Survey
from torchfractal.methods.adaptive.encoder.trees import TreeEncoder
from torchfractal.methods.adaptive.encoder.tunes import Tune
from torchfractal.methods.adaptive.format import payload
from torchfractal.methods.adaptive.format.hidden import hidden_blocks
from torchfractal.methods.adaptive.format.payload import Exact, Symbols, is_whole
from torchfractal.methods.adaptive.format.restoration import FULL_STRENGTH
from torchfractal.methods.adaptive.format.steps import step_size
from torchfractal.methods.adaptive.format.synthesis import colour_of
from torchfractal.methods.adaptive.format.tools import Tools
from torchfractal.methods.adaptive.format.tree import Head, Tree, canvas, geometry_of
from torchfractal.methods.lossless import CELL, cell_grid
from torchfractal.ops.blocks import pad_to
from torchfractal.ops.dispatch import compilable
from torchfractal.ops.inpaint import inpainted

_OVERSHOOT = 1.25  # steps; about the largest error beside a hard edge
_SURVEYED_STEP = step_number(16.0)  # any would do
_UNFILTERED_STEP = step_number(3.0)  # below it, and on flat images, the filter is not applied unchecked


class Encoder:
    """Codes ``[N, C, H, W]`` on the 0–255 scale, at one step or, with ``trials``, at several in turn.

    With ``exact``, an image that looks like graphics may get exact cells.
    """

    def __init__(
        self,
        images: Tensor,
        spans: Sequence[Spans],
        tools: Tools,
        tune: Tune,
        effort: Effort,
        trials: bool,
        exact: bool,
    ) -> None:
        if compilable(images):
            compile_encoder()
        self.images, self.spans, self.tools, self.tune, self.effort = images, spans, tools, tune, effort
        self.shape = (images.shape[1], images.shape[2], images.shape[3])
        self.geometry, self.trees = geometry_of(self.shape, tools.residual), TreeEncoder(effort, trials)
        self.centres = images.mean(3).mean(2).round().long().tolist()
        self.angles = chroma_angles(images)
        masked = tune.masking and masked_steps(images, tune.masking, canvas(self.shape), self.geometry.sizes)
        self.step_factors = masked.images if masked else [1.0] * len(images)
        self.steps = masked.blocks if masked else None
        self.graphic = are_graphics(images) if exact else [False] * len(images)

    @cached_property
    def cells(self) -> list[ExactCells | None]:
        """For each image that looks like graphics."""
        images = zip(self.images, self.spans, self.graphic, strict=True)
        return [ExactCells.of(image, spans) if graphic else None for image, spans, graphic in images]

    def lossless(self) -> Symbols | None:
        """Of the only image, unless it is of floats that lie between levels."""
        cells = self.cells[0] or ExactCells.of(self.images[0], self.spans[0])
        return Symbols(None, [cells.whole]) if cells else None

    def survey(self) -> Survey:
        """Of the only image."""
        colour = colour_of(self._heads(_SURVEYED_STEP), self.tools, self.images.device)
        return Survey(self._source(colour), colour, _SURVEYED_STEP)

    def at(self, step: int) -> Symbols:
        """The symbols for a step number, which masking may move for each image."""
        heads, channels = self._heads(step), self.shape[0]
        source = self._source(colour_of(heads, self.tools, self.images.device))
        exact = [
            cells.choose(source.part(slice(number * channels, (number + 1) * channels), self.tools))
            if cells
            else None
            for number, cells in enumerate(self.cells)
        ]
        if all(map(is_whole, exact)):
            return Symbols(None, exact)
        if any(exact):
            source = self._without(source, exact)
        coded = self.trees.code(sharpened(source), step)
        strengths = self._strengths(coded, source, step)
        heads = [head._replace(strength=tuple(pair)) for head, pair in zip(heads, strengths, strict=True)]
        return self._or_lossless(Symbols(Tree(self.tools, heads, coded.roots, coded.tiers), exact))

    def _strengths(self, coded: Coded, source: Source, step: int) -> list[list[int]]:
        """Of the filter, for each image's luma and chroma."""
        if not self.tune.filtered:
            return [[0, 0]] * len(self.images)
        if self.effort.fit_filter:
            return best_strength(coded.planes, source, coded.tiers)
        detailed = coded.tiers[0].split.view(len(self.images), -1).any(1) & (step > _UNFILTERED_STEP)
        return [[FULL_STRENGTH * filtered] * 2 for filtered in detailed.tolist()]

    def _heads(self, step: int) -> list[Head]:
        steps = (step_number(factor * step_size(step)) for factor in self.step_factors)
        fields = zip(steps, self.centres, self.angles, strict=True)
        return [Head(own, tuple(centre), angles, (0, 0)) for own, centre, angles in fields]

    def _source(self, colour: Colour) -> Source:
        planes, device = colour.to_planes(self.images), self.images.device
        if (channels := self.shape[0]) in (2, 4):
            # Clear and opaque pixels are pushed past the ends of alpha's range, where the decoder's clamp
            # undoes the coding error, so they stay clear and opaque.
            alpha, push = self.images[:, -1], _OVERSHOOT / self.tune.step
            planes[channels - 1 :: channels] += push * ((alpha >= 255).float() - (alpha <= 0).float())
        planes, shown = pad_to(planes, *canvas(self.shape)), {}
        for size in self.geometry.sizes:
            rows, columns = (
                torch.arange(0, side, size, device=device) < length
                for side, length in zip(planes.shape[1:], self.shape[1:], strict=True)
            )
            shown[size] = (rows[:, None] & columns)[None]
        return Source(planes, self.tools, self.tune, self.shape[1:], shown, self.steps, None)

    def _without(self, source: Source, exact: Sequence[Exact | None]) -> Source:
        """The source with nothing to code under exact cells."""
        nothing = np.zeros(cell_grid(*self.shape[1:]), bool)
        hidden = zip(
            *(hidden_blocks(part.covered if part else nothing, self.geometry) for part in exact), strict=True
        )
        shown = {
            size: torch.from_numpy(~np.stack(grids).repeat(self.shape[0], 0)).to(self.images.device)
            for size, grids in zip(source.sizes, hidden, strict=True)
        }
        counted = shown[CELL].repeat_interleave(CELL, 1).repeat_interleave(CELL, 2)
        partly = torch.from_numpy(np.repeat([bool(part) for part in exact], self.shape[0])).to(counted.device)
        counted |= ~partly[:, None, None]
        shown = {size: grid & source.shown[size] for size, grid in shown.items()}
        return replace(source, planes=inpainted(source.planes, counted), shown=shown, counted=counted)

    def _or_lossless(self, symbols: Symbols) -> Symbols:
        """A file with errors is never kept if one without is no larger."""
        if not any(self.cells):
            return symbols
        exact, written = list(symbols.exact), payload.write(symbols)
        for number, cells in enumerate(self.cells):
            if cells and len(whole := payload.write_whole(cells.whole)) <= len(written[number]):
                exact[number], written[number] = cells.whole, whole
        return Symbols(None if all(map(is_whole, exact)) else symbols.tree, exact, written)
