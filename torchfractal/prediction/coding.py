"""One image, really coded: what predictions are fitted to, and what they fall back on."""

from functools import cached_property

from torch import Tensor

from torchfractal.codec.batch import Batch
from torchfractal.maps.renderer import Renderer
from torchfractal.maps.system import MapSystem
from torchfractal.methods.target import Target
from torchfractal.prediction.subject import stretch_of
from torchfractal.prediction.two_pass import drift_of


class Coding:
    """A batch of one with its collage error. The file and the picture are made only if asked for."""

    def __init__(self, batch: Batch, target: Target) -> None:
        symbols = batch.choose(target)
        self.batch, self.outcome = batch, batch.outcome(symbols)
        self._system = batch.method.system(symbols, batch.shape, batch.images.device)
        errors = collage_errors(batch.images, self._system)
        self.acer, self.stretch = errors.mean().item(), stretch_of(batch, errors)

    @cached_property
    def drift(self) -> float:
        return drift_of(self.acer, collage_errors(self.batch.images, self._system, passes=2).mean().item())


def collage_errors(images: Tensor, system: MapSystem, passes: int = 1) -> Tensor:
    """The squared errors of passes from ``[1, C, H, W]`` on the 0–255 scale. One pass's mean is the ACER."""
    _, channels, height, width = images.shape
    planes = system.attractor(system.source_of(images), passes)
    collage = Renderer(system, (channels, height, width)).images(planes, last=True)
    return (collage.clamp(0, 255) - images).square_()
