"""Pictures of one shape, on their way to symbols and from there to files or back to pixels."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchfractal import methods
from torchfractal.bitstream import container
from torchfractal.images.levels import from_levels, to_levels, window_of
from torchfractal.images.picture import Picture
from torchfractal.maps.renderer import Renderer
from torchfractal.methods.target import Target


class Batch:
    """``images`` holds the pictures as ``[N, C, H, W]`` on the 0–255 scale that methods work on."""

    def __init__(
        self, pictures: Sequence[Picture], method: methods.Method[Any], device: torch.device
    ) -> None:
        channels, height, width = pictures[0].pixels.shape
        self.method, self.shape, self.settings = method, (channels, height, width), method.pack()
        self.windows = [window_of(picture.pixels) for picture in pictures]
        self.spans = [window and (window[1] - window[0],) * channels for window in self.windows]
        self.profiles = [picture.icc_profile for picture in pictures]
        levels = [
            to_levels(p.pixels.to(device), window) for p, window in zip(pictures, self.windows, strict=True)
        ]
        self.images = torch.stack(levels) if len(levels) > 1 else levels[0][None]

    def choose(self, target: Target) -> Any:
        """The method's symbols, at the target's quality."""
        return self.method.choose_at(self.images, target, self.spans)

    def files(self, symbols: Any) -> list[bytes]:
        return [
            container.pack(
                container.Header(self.method.tag, self.shape, window, profile), self.settings + payload
            )
            for window, profile, payload in zip(
                self.windows, self.profiles, self.method.write(symbols, self.shape), strict=True
            )
        ]

    def pixels(self, symbols: Any, dtype: torch.dtype | None = None) -> list[Tensor]:
        """What ``decode`` would make of ``files(symbols)``, without the bytes in between."""
        system = self.method.system(symbols, self.shape, self.images.device)
        return from_levels(Renderer(system, self.shape).render(), self.windows, dtype)
