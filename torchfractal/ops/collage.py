"""Block maps, and the collage step that applies them."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfractal.kernels import collage as kernels
from torchfractal.kernels.jit import Array
from torchfractal.ops.blocks import sliding_means
from torchfractal.ops.dispatch import array_of, compilable, compiled
from torchfractal.ops.isometries import oriented_sum
from torchfractal.ops.soft import soft_contract

# A normalised map enlarges its domain's contrast at most this many times, so flat domains add no noise.
MAX_GAIN = 4.0

_KINDS: tuple[Literal["centred"], Literal["normalised"]] = "centred", "normalised"
_COLUMNS = "plane", "ranges", "domains", "scale", "offset"  # the fields that a ``MapTable`` holds unchanged


class BlockMaps(NamedTuple):
    """``M`` maps of one block size. Each draws its range as ``scale * domain + offset``.

    The domain is the square of side ``2 * size``, contracted and put through the isometry. By ``kind`` it is
    used as it is (``"plain"``), without its mean (``"centred"``), or without its mean and at norm 1
    (``"normalised"``). A domain may hang over the edge of its plane, whose border then repeats.

    Attributes:
        size: The side of a range.
        plane: int64 ``[M]``, the plane of each range and its domain.
        ranges: int64 ``[M, 2]``, the row and column of each range's top left pixel.
        domains: The same for each domain, before contraction.
        isometry: int64 ``[M]``, as for ``apply_isometry``.
        scale: Float ``[M]``.
        offset: Float ``[M]``.
        kind: How all the domains are used.
    """

    size: int
    plane: Tensor
    ranges: Tensor
    domains: Tensor
    isometry: Tensor
    scale: Tensor
    offset: Tensor
    kind: Literal["plain", "centred", "normalised"] = "centred"

    def range_pixels(self, height: int, width: int) -> Tensor:
        """Where each range lies in flattened planes: ``[M, size * size]``."""
        line = torch.arange(self.size, device=self.plane.device)
        corner = self.ranges[:, 1].add(self.ranges[:, 0], alpha=width).add(self.plane, alpha=height * width)
        return corner[:, None] + line.add(line[:, None], alpha=width).flatten()

    def domain_pixels(self, height: int, width: int) -> Tensor:
        """Where each domain lies in the flattened ``sliding_means`` of planes: ``[M, size * size]``."""
        line = 2 * torch.arange(self.size, device=self.plane.device)
        rows = (self.domains[:, :1] + line).clamp(0, height - 2) + self.plane[:, None] * (height - 1)
        columns = (self.domains[:, 1:] + line).clamp(0, width - 2)
        return oriented_sum(rows * (width - 1), columns, self.isometry)

    def window_pixels(self, height: int, width: int, address: torch.dtype) -> Tensor:
        """Where each domain and a border of one pixel lie in flattened planes: ``[M, side, side]``."""
        line = torch.arange(-1, 2 * self.size + 1, device=self.plane.device)
        rows = (self.domains[:, :1] + line).clamp(0, height - 1) + self.plane[:, None] * height
        columns = (self.domains[:, 1:] + line).clamp(0, width - 1)
        pixels = oriented_sum((rows * width).to(address), columns.to(address), self.isometry)
        return pixels.unflatten(1, (len(line), -1))

    def least_norm(self) -> Tensor:
        """``[M]``: a normalised map takes a flatter domain as if it had this norm."""
        return (self.scale.detach().abs() / MAX_GAIN).clamp_(min=1e-6)

    def contrast(self, domains: Tensor, least_norm: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Flat ``domains`` ``[M, n]`` as the maps use them, and the factors ``[M]`` they are drawn with."""
        if self.kind != "plain":
            domains = domains - domains.mean(1, keepdim=True)
        if self.kind != "normalised":
            return domains, self.scale
        least_norm = self.least_norm() if least_norm is None else least_norm
        return domains, self.scale / torch.maximum(torch.linalg.vector_norm(domains, dim=1), least_norm)


class MapsAcrossPlanes(BlockMaps):
    """Maps whose domain is a block of their own size in another plane, which is read as it is.

    Its row counts from the top of the range's plane, as if all planes lay one below the other.
    """

    def window_pixels(self, height: int, width: int, address: torch.dtype) -> Tensor:
        return self._replace(ranges=self.domains).range_pixels(height, width).to(address)


class MapTable(Sequence[BlockMaps]):
    """Groups of maps on the CPU as the ``rows`` that the kernel draws.

    Their tensors are made when asked for.
    """

    def __init__(self, rows: Array) -> None:
        self.rows = rows

    @classmethod
    def of(cls, maps: Sequence[BlockMaps]) -> "MapTable | None":
        """The table of ``maps``, if the kernel can draw them: centred, upright, and without gradients."""
        if isinstance(maps, MapTable):
            return maps
        rows, start = np.zeros(sum(len(group.plane) for group in maps), kernels.MAP), 0
        for group in maps:
            if (
                group.kind == "plain"
                or group.size % 4
                or not compilable(group.scale, group.offset)
                or group.isometry.any()
            ):
                return None
            part, start = rows[start : start + len(group.plane)], start + len(group.plane)
            part["size"], part["max_gain"] = group.size, MAX_GAIN * (group.kind == "normalised")
            part["across"] = isinstance(group, MapsAcrossPlanes)
            for name in _COLUMNS:
                part[name] = array_of(getattr(group, name))
        return cls(rows)

    @cached_property
    def _groups(self) -> list[BlockMaps]:
        groups = []
        keys = self.rows["across"] - 2 * self.rows["size"]
        for part in (self.rows[keys == key] for key in np.unique(keys)):
            plane, ranges, domains, scale, offset = (torch.from_numpy(part[name].copy()) for name in _COLUMNS)
            upright, kind = torch.zeros_like(plane), _KINDS[bool(part["max_gain"][0])]
            group = MapsAcrossPlanes if part["across"][0] else BlockMaps
            groups.append(group(int(part["size"][0]), plane, ranges, domains, upright, scale, offset, kind))
        return groups

    def __getitem__(self, index: Any) -> Any:
        return self._groups[index]

    def __len__(self) -> int:
        return len(self._groups)

    def __bool__(self) -> bool:
        return len(self.rows) > 0


def take_pixels(planes: Tensor, pixels: Tensor) -> Tensor:
    """The values of ``planes`` at the flat addresses ``pixels``, in that shape."""
    return planes.reshape(-1).index_select(0, pixels.flatten()).view(pixels.shape)


class CollageOperator:
    """``base`` plus every map's block, as a function of planes. Ranges must not overlap.

    ``base``, the planes and the result are ``[P, H, W]``. With ``soft``, domains are contracted by
    ``soft_contract`` instead of the 2×2 mean.
    """

    def __init__(self, base: Tensor, maps: Sequence[BlockMaps], soft: bool = False) -> None:
        self.base, self.maps, self.soft = base, maps, soft

    def __call__(self, planes: Tensor) -> Tensor:
        if compilable(planes) and self._compiled:
            return compiled(self._compiled.collage, planes)
        if not self.maps and planes.requires_grad:
            # No map reads the planes, so their gradient is zero; but callers may still ask for it.
            return (self.base + 0 * planes).contiguous()
        return self._draw(planes, self.base.clone(memory_format=torch.contiguous_format))

    def again(self, collage: Tensor) -> Tensor:
        """The operator on one of its own results, in place, which touches only the ranges."""
        if compilable(collage) and self._compiled:
            self._compiled.again(collage.numpy())
            return collage
        return self._draw(collage, collage)

    def attractor(self, passes: int) -> Tensor:
        """The last of so many passes that start from the base."""
        if self._compiled:
            return compiled(self._compiled.attractor, passes)
        planes = self(self.base)
        for _ in range(passes - 1):
            planes = self(planes) if planes.requires_grad else self.again(planes)
        return planes

    def _draw(self, planes: Tensor, collage: Tensor) -> Tensor:
        contrasts = list(self.contrasts(planes))  # all read before any is written
        for (targets, fixed), (domains, factor) in zip(self._ranges, contrasts, strict=True):
            blocks = torch.addcmul(fixed, factor[:, None], domains)
            collage.view(-1).scatter_(0, targets.flatten(), blocks.flatten().to(collage.dtype))
        return collage

    def contrasts(self, planes: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """``BlockMaps.contrast`` of each group's domains in ``planes`` ``[P, H, W]``."""
        source = planes if self.soft or not self.maps else sliding_means(planes)
        for group, pixels, least in zip(self.maps, self._sources, self._least_norms, strict=True):
            domains = take_pixels(source, pixels)
            yield group.contrast(soft_contract(domains).flatten(1) if domains.ndim == 3 else domains, least)

    @cached_property
    def _ranges(self) -> list[tuple[Tensor, Tensor]]:
        """For each group: the addresses of its ranges, and what they hold besides their domains."""
        targets = [group.range_pixels(*self.base.shape[-2:]) for group in self.maps]
        return [
            (at, take_pixels(self.base, at) + group.offset[:, None])
            for group, at in zip(self.maps, targets, strict=True)
        ]

    @cached_property
    def _least_norms(self) -> list[Tensor | None]:
        return [group.least_norm() if group.kind == "normalised" else None for group in self.maps]

    @cached_property
    def _sources(self) -> list[Tensor]:
        # Narrow addresses are half the bytes to read in each pass.
        address = torch.int32 if self.base.numel() < 1 << 31 else torch.int64
        height, width = self.base.shape[-2:]
        return [
            group.window_pixels(height, width, address)
            if self.soft
            else group.domain_pixels(height, width).to(address)
            for group in self.maps
        ]

    @cached_property
    def _compiled(self) -> kernels.Passes | None:
        table = MapTable.of(self.maps) if self.soft and compilable(self.base) else None
        return None if table is None else kernels.Passes(array_of(self.base), table.rows)


def collage_step(planes: Tensor, maps: BlockMaps | Sequence[BlockMaps]) -> Tensor:
    """Redraw planes from their own domains: one pass of decoding, without clamping.

    Args:
        planes: Float ``[P, H, W]``.
        maps: One group of maps, or several. The ranges of one group must not overlap; those of several
            groups add up.

    Returns:
        The collage ``[P, H, W]``, which is 0 where no range lies. Gradients reach ``planes`` and the maps'
        ``scale`` and ``offset``.
    """
    collage = torch.zeros_like(planes)
    for group in [maps] if isinstance(maps, BlockMaps) else maps:
        collage = CollageOperator(collage, [group])(planes)
    return collage
