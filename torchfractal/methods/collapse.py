"""What the papers' iterated coders share: they decode what they chose, and search again if it collapses.

They match ranges with domains of the original, but the decoder starts from grey. Maps that expand, or that
lean on detail which no map draws, can then settle far from the collage.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfractal._support.errors import warn
from torchfractal.images.picture import Shape
from torchfractal.maps.system import MapSystem
from torchfractal.methods.base import Method, Symbols
from torchfractal.ops.blocks import pad_to
from torchfractal.ops.collage import CollageOperator

# A picture has collapsed if it is this many dB below its collage. At their default settings the coders lose
# up to 3 dB on crops of the training images, and less on the whole ones.
_FAR_BELOW = 4.0
# A mean squared error, 48 dB, that is no collapse however small the collage error.
_HARMLESS = 1.0
# On collapsed crops of the training images six rounds won back 5 dB, and each further one under 0.2 dB.
_ROUNDS = 6
# Passes between looks at the picture. The default coders' maps have settled by the first look.
_LOOK_EVERY = 5


@dataclass(frozen=True, eq=False)
class CollageCoder(Method[Symbols]):
    """A coder that chooses the maps with the least collage error, unless their picture collapses."""

    @abstractmethod
    def match(self, images: Tensor) -> Symbols:
        """The paper's search: the best domains of ``images`` ``[N, C, H, W]`` for their own ranges."""

    @abstractmethod
    def rematch(self, symbols: Symbols, planes: Tensor, pool: Tensor) -> Symbols:
        """Search again for one image's ``planes`` in ``pool``, both ``[C, H, W]`` on the canvas."""

    def remedy(self) -> str:
        """What to do about a collapse that searching again does not mend."""
        return "use the adaptive method"

    @torch.no_grad()
    def choose(self, images: Tensor) -> Symbols:
        symbols, shape = self.match(images), _shape(images)
        collapsed = have_collapsed(self.system(symbols, shape, images.device), images)
        if not any(collapsed):
            return symbols
        # Payloads are the one form in which every coder's images can be taken apart and put together.
        payloads = self.write(symbols, shape)
        for number, image in enumerate(images.split(1)):
            if collapsed[number]:
                best = self._search_again(image, self.read([payloads[number]], shape))
                (payloads[number],) = self.write(best, shape)
        return self.read(payloads, shape)

    def _search_again(self, image: Tensor, symbols: Symbols) -> Symbols:
        """The best of ``symbols`` and of some searches in what they decode to, for ``[1, C, H, W]``."""
        shape = _shape(image)
        system = self.system(symbols, shape, image.device)
        pool = source = system.source_of(image)
        decoded = system.attractor()
        rounds = [(int(_errors(system, decoded, image)), symbols)]
        for count in range(1, _ROUNDS + 1):
            # The pool is the mean of the pictures so far, since the last alone swings from round to round.
            # Whole greys keep rounding out of the search's sums, as in an 8-bit image.
            pool = pool.lerp(decoded, 1 / count).round_()
            symbols = self.rematch(symbols, source, pool)
            decoded = self.system(symbols, shape, image.device).attractor()
            rounds.append((int(_errors(system, decoded, image)), symbols))
        error, best = min(rounds, key=lambda found: found[0])
        # The loss counts from the better collage: a later round's is mostly worse, and would hide it.
        collages = (s.attractor(source, 1) for s in (system, self.system(best, shape, image.device)))
        collage_error = torch.stack([_errors(system, collage, image) for collage in collages]).min()
        if error > float(_most_error(collage_error, image)):
            loss = 10 * math.log10(error / max(int(collage_error), 1))
            warn(
                f"with these {self.name} settings an image decodes {loss:.0f} dB below its collage, since "
                f"the maps do not lead from grey to the picture; {self.remedy()}"
            )
        return best


def have_collapsed(system: MapSystem, images: Tensor) -> list[bool]:
    """Which of ``images`` ``[N, C, H, W]`` decode far below their collage.

    This is ``system.attractor()``, cut short since all its passes would cost up to half an encoding. An
    image is cleared once it could keep its present pace to the last pass and still not be far off.
    """
    step = CollageOperator(system.base, system.maps)
    collage = step(system.source_of(images)).clamp_(0, 255)
    most = _most_error(_errors(system, collage, images), images)
    cleared = torch.zeros_like(most, dtype=torch.bool)
    planes = collage.fill_(128)
    for left in reversed(range(system.passes)):
        if left and (system.passes - left) % _LOOK_EVERY:
            planes = step.again(planes).clamp_(0, 255)
            continue
        previous, planes = planes, step(planes).clamp_(0, 255)
        pace = torch.linalg.vector_norm(previous.sub_(planes).view(len(images), -1), dim=1)
        cleared |= _errors(system, planes, images).float().sqrt() + left * pace <= most.sqrt()
        if cleared.all():
            break
    return (~cleared).tolist()


def _errors(system: MapSystem, planes: Tensor, images: Tensor) -> Tensor:
    """The sums of squared errors ``[N]`` of planes on the canvas, in whole greys, which add up exactly."""
    planes = pad_to(planes, *images.shape[2:])
    drawn = planes if system.colour is None else system.colour.to_channels(planes).clamp_(0, 255)
    return (drawn.view_as(images) - images).round_().square_().int().sum((1, 2, 3))


def _most_error(collage_errors: Tensor, images: Tensor) -> Tensor:
    """The largest sums of squared errors that are no collapse."""
    return (collage_errors.float() * 10 ** (_FAR_BELOW / 10)).clamp(min=_HARMLESS * images[0].numel())


def _shape(images: Tensor) -> Shape:
    _, channels, height, width = images.shape
    return channels, height, width
