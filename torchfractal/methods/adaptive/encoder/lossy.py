"""From planes to a tree: draft, search, decide, quantize, check."""

from typing import NamedTuple

from torch import Tensor

from torchfractal._support.progress import track
from torchfractal.methods.adaptive.encoder import fractal
from torchfractal.methods.adaptive.encoder.closed_loop import Coded, Quantization, quantize
from torchfractal.methods.adaptive.encoder.domains import Domains
from torchfractal.methods.adaptive.encoder.drift import drifted
from torchfractal.methods.adaptive.encoder.efforts import Effort
from torchfractal.methods.adaptive.encoder.filtering import precompensated
from torchfractal.methods.adaptive.encoder.fractal import Shortlist
from torchfractal.methods.adaptive.encoder.partition import LeafModes, Partitioner, Plan
from torchfractal.methods.adaptive.encoder.source import Source

# Beyond this many pixels, the 0.7% that allowing for the filter saves is not worth a copy of the planes.
_PRECOMPENSATED_PIXELS = 1 << 23
_RETRIES = 3  # after drift; the last one goes without fractal terms


class Decisions(NamedTuple):
    """What a coding found on its way, which another at a nearby step can start from."""

    shortlists: dict[int, Shortlist]
    plans: list[Plan]
    planes: Tensor  # [P, H, W] those that were quantized: the source, less what the filter will add


def encode(
    source: Source,
    effort: Effort,
    reference: Tensor | None = None,
    shortlists: dict[int, Shortlist] | None = None,
) -> tuple[Coded, Decisions]:
    """Code a source. A ``reference`` spares the draft, and ``shortlists`` spare the search."""
    partitioner = Partitioner(source, effort.planned_bases)

    # Draft: the decoder will read its domains from the decoded picture, so make one like it.
    if reference is None:
        reference = _draft(partitioner, effort)

    # Search that picture for domains, and give each block its best mode as a leaf.
    modes, shortlists = _leaf_modes(partitioner, effort, reference, shortlists)

    # Decide the tree: a plan for each block size. Coding it once shows what its maps and the filter really
    # do, so decide again. From then on, residuals aim at the source less what the filter will add.
    plans, compensated = partitioner.plan(modes), source
    for _ in range(effort.refinements):
        reference, compensated = _refine(source, compensated, plans, reference, effort)
        chosen = {plan.size: Shortlist.of(plan) for plan in plans if plan.size in modes}
        modes, _ = _leaf_modes(partitioner, effort, reference, chosen)
        plans = partitioner.plan(modes)

    # Quantize in a closed loop.
    coded = quantize(compensated, plans, reference, final_quantization(effort))

    # Check what that decodes to. Leaves that drift lose their maps.
    for retry in range(1, _RETRIES + 1):
        is_last = retry == _RETRIES
        if not (drifting := drifted(source, plans, coded.planes, all_maps=is_last)):
            break
        modes = {size: partitioner.withdraw(modes.get(size), size, drifting[size]) for size in drifting}
        plans = partitioner.plan(modes)
        coded = quantize(compensated, plans, reference, final_quantization(effort))
    return coded, Decisions(shortlists, plans, compensated.planes)


def final_quantization(effort: Effort) -> Quantization:
    """That of the symbols which go into the file."""
    return Quantization(effort.loops, rdoq=True, bases=effort.bases)


def _draft(partitioner: Partitioner, effort: Effort) -> Tensor:
    """About what the planes will decode to. The first draft has no maps, and later ones have."""
    source = partitioner.source
    if not (effort.drafts and source.tools.fractal):
        return source.planes
    draft = quantize(source, partitioner.plan({}), source.planes, Quantization(loops=0)).planes
    for _ in range(effort.drafts - 1):
        modes, _ = _leaf_modes(partitioner, effort, draft)
        draft = quantize(source, partitioner.plan(modes), draft, final_quantization(effort)).planes
    return draft


def _leaf_modes(
    partitioner: Partitioner, effort: Effort, reference: Tensor, known: dict[int, Shortlist] | None = None
) -> tuple[dict[int, LeafModes], dict[int, Shortlist]]:
    """By size: the modes with domains from ``reference``, and their shortlists, searched unless ``known``."""
    source = partitioner.source
    if not source.tools.fractal:
        return {}, {}
    domains, modes, shortlists = Domains.of(reference, source.tools.channels), {}, dict(known or {})
    for size in track([size for size in source.sizes if size in effort.sizes], "matching"):
        if not known:
            shortlists[size] = fractal.search(partitioner, domains, size, effort.candidates, effort.shortlist)
        modes[size] = fractal.with_maps(partitioner, domains, size, shortlists[size])
    return modes, shortlists


def _refine(
    source: Source, compensated: Source, plans: list[Plan], reference: Tensor, effort: Effort
) -> tuple[Tensor, Source]:
    """Quantize quickly. Returns the picture, and the source less what the filter adds to that."""
    coded = quantize(
        compensated, plans, reference, Quantization(effort.loops - 1, bases=effort.planned_bases)
    )
    if source.tune.filtered and source.tools.residual and source.planes[0].numel() <= _PRECOMPENSATED_PIXELS:
        return coded.planes, precompensated(source, coded.planes, coded.tiers)
    return coded.planes, source
