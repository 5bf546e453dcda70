"""Pictures of one shape, on their way to symbols and from there to files or back to pixels."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfractal import methods
from torchfractal.bitstream import container
from torchfractal.bitstream.records import Records
from torchfractal.codec import outlier_record
from torchfractal.codec.contents import version_of
from torchfractal.images import metrics
from torchfractal.images.levels import depth_of, from_levels, to_levels, windows_of
from torchfractal.images.picture import Picture
from torchfractal.images.windows import Window
from torchfractal.maps.renderer import Renderer
from torchfractal.methods.target import Outcome, Target


class Batch:
    """``images`` holds the pictures as ``[N, C, H, W]`` on the 0–255 scale that methods work on.

    If ``wide``, a 16-bit picture gets one window that holds all its samples. Tiles are given the ``windows``
    of their image.
    """

    def __init__(
        self,
        pictures: Sequence[Picture],
        method: methods.Method[Any],
        device: torch.device,
        *,
        wide: bool = False,
        windows: tuple[Window, ...] = (),
    ) -> None:
        channels, height, width = pictures[0].samples.shape
        self.method, self.shape, self.settings = method, (channels, height, width), method.pack()
        self.pictures = pictures
        samples = [picture.samples.to(device).contiguous() for picture in pictures]
        self.depths = [depth_of(pixels, windows or windows_of(pixels, wide=wide)) for pixels in samples]
        self.spans = [depth.spans(channels) if depth else None for depth in self.depths]
        levels = list(map(to_levels, samples, self.depths))
        self.images = torch.stack(levels) if len(levels) > 1 else levels[0][None]

    def choose(self, target: Target) -> Any:
        """The method's symbols, at the target's quality."""
        if isinstance(self.method, methods.Adaptive):
            return self.method.choose_at(self.images, target, self.spans)
        return self.method.choose(self.images)

    def files(self, symbols: Any) -> list[bytes]:
        """The whole file of each picture."""
        return [
            container.pack(header._replace(version=version_of(self.method, payload)), self.settings + payload)
            for header, payload in zip(self._headers, self.method.write(symbols, self.shape), strict=True)
        ]

    def overheads(self) -> list[int]:
        """The bytes of each file beside the method's own."""
        return [len(container.pack(header, b"")) for header in self._headers]

    def pixels(self, symbols: Any, dtype: torch.dtype | None = None) -> list[Tensor]:
        """What ``decode`` would make of ``files(symbols)``, without the bytes in between or a palette."""
        system = self.method.system(symbols, self.shape, self.images.device)
        return from_levels(Renderer(system, self.shape).render(), self.depths, dtype)

    def outcome(self, symbols: Any) -> Outcome:
        """For a batch of one: the file and the PSNR that ``symbols`` give."""
        return Outcome(
            lambda: self.files(symbols)[0],
            lambda: metrics.pooled_psnr([(self.pictures[0].pixels, self.pixels(symbols)[0])]),
            self.shape[1] * self.shape[2],
        )

    @cached_property
    def outliers(self) -> list[bytes]:
        """Of each picture, coded. Made once, since that takes time and rate control writes many files."""
        return [
            outlier_record.write(depth.outliers, depth.windows) if depth and depth.outliers else b""
            for depth in self.depths
        ]

    @cached_property
    def _headers(self) -> list[container.Header]:
        return [
            header_of(picture, self.method, depth.windows if depth else (), outliers)
            for picture, depth, outliers in zip(self.pictures, self.depths, self.outliers, strict=True)
        ]


def header_of(
    picture: Picture, method: methods.Method[Any], windows: tuple[Window, ...] = (), outliers: bytes = b""
) -> container.Header:
    palette = picture.indexed.palette if picture.indexed else None
    records = Records(windows[1:], outliers or None, palette, picture.metadata, picture.shift)
    channels, height, width = picture.pixels.shape
    window = windows[0] if windows else None
    return container.Header(method.tag, (channels, height, width), window, picture.icc_profile, records)
