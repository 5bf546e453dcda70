"""Gradients for a finished encoding: its matches stay fixed, and its roundings pass gradients straight on."""

from dataclasses import replace

from torch import Tensor

from torchfractal.maps.system import MapSystem
from torchfractal.models.quantizers import Quantizer
from torchfractal.ops.blocks import sliding_means
from torchfractal.ops.collage import BlockMaps, take_pixels

# Added to a domain's energy, in squared levels, so that a nearly flat one cannot blow gradients up.
_DAMPING = 4.0


def with_gradient(value: Tensor, surrogate: Tensor) -> Tensor:
    """Exactly ``value``, with the gradient of ``surrogate``."""
    return value.detach() + (surrogate - surrogate.detach())


def refitted(ranges: Tensor, domains: Tensor, quantizer: Quantizer) -> tuple[Tensor, Tensor]:
    """The quantized scale and offset ``[M]`` of flat blocks ``[M, n]``, as a function to differentiate."""
    range_mean, domain_mean = ranges.mean(1), domains.mean(1)
    centred = domains - domain_mean[:, None]
    covariance, energy = (ranges * centred).sum(1), centred.square().sum(1)
    scale = with_gradient(covariance / energy.clamp(min=1e-6), covariance / (energy + _DAMPING))
    return quantizer(scale, range_mean if quantizer.centred else range_mean - scale * domain_mean)


def relax_maps(system: MapSystem, images: Tensor, quantizer: Quantizer) -> MapSystem:
    """``system`` with scales and offsets that carry gradients to its ``images`` and to the quantizer."""
    height, width = system.base.shape[-2:]
    planes = system.source_of(images)
    contracted = sliding_means(planes)

    def relaxed(maps: BlockMaps) -> BlockMaps:
        ranges = take_pixels(planes, maps.range_pixels(height, width))
        domains = take_pixels(contracted, maps.domain_pixels(height, width))
        scale, offset = refitted(ranges, domains, quantizer)
        scale, offset = with_gradient(maps.scale, scale), with_gradient(maps.offset, offset)
        return maps._replace(scale=scale, offset=offset)

    return replace(system, maps=tuple(map(relaxed, system.maps)))
