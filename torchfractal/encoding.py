"""Images to codes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchfractal import methods, targets
from torchfractal.batching import in_batches
from torchfractal.bitstream import container
from torchfractal.code import FractalCode
from torchfractal.heap import expect_large_blocks
from torchfractal.images import metrics
from torchfractal.images.inputs import as_pictures, resolve_device
from torchfractal.images.levels import from_levels, to_levels, window_of
from torchfractal.images.picture import Picture
from torchfractal.methods.adaptive.steps import finest_step
from torchfractal.methods.renderer import Renderer
from torchfractal.ops.precision import full_precision
from torchfractal.progress import showing
from torchfractal.targets import Target


def encode(
    image: Any,
    method: methods.Method[Any] | str | None = None,
    *,
    quality: float | None = None,
    bpp: float | None = None,
    psnr: float | None = None,
    device: torch.device | str | int | None = None,
    progress: bool = False,
) -> Any:
    """Compress an image into a ``FractalCode``, or a batch or list of images into a list of them.

    Args:
        image: A tensor ``[H, W]``, ``[C, H, W]`` or ``[N, C, H, W]`` (uint8, uint16, or float in [0, 1]),
            a PIL image, a NumPy array ``[H, W]`` or ``[H, W, C]``, a path, or a list of these.
        method: A coder from ``torchfractal.methods``, or its name; by default ``Adaptive()``.
        quality: From 1 to 100; by default 75. This, ``bpp`` and ``psnr`` are for ``Adaptive``; give at most
            one.
        bpp: A ceiling on the whole file's bits per pixel, met within 3%.
        psnr: A floor on the decoded image's PSNR, met within 0.2 dB.
        device: Where to compute; by default where the image is.
        progress: Show a bar on standard error while long work runs.
    """
    coder, target = methods.resolve(method), Target.of(quality, bpp, psnr)
    check_target(coder, target)
    pictures, batched = as_pictures(image)
    expect_large_blocks()

    def encode_alike(alike: list[Picture]) -> list[FractalCode]:
        where = resolve_device(device, alike[0].pixels.device)
        with full_precision(where):
            return [FractalCode(data, where) for data in _encode_alike(alike, coder, target, where)]

    with showing(progress), torch.no_grad():
        codes = in_batches(
            pictures, lambda p: (p.pixels.shape, p.pixels.device), lambda p: p.pixels.numel(), encode_alike
        )
    return codes if batched else codes[0]


def check_target(method: methods.Method[Any], target: Target) -> None:
    if target.given and not isinstance(method, methods.Adaptive):
        raise ValueError(
            f"{target.given[0]} applies to the adaptive method only; the size of a {method.name} file "
            "follows from the method's own settings"
        )


def choose(images: Tensor, method: methods.Method[Any], target: Target) -> Any:
    """The symbols of ``[N, C, H, W]`` on the 0–255 scale, at the target's quality if the method has one."""
    if isinstance(method, methods.Adaptive):
        return method.encoder(images).at(target.step)
    return method.choose(images)


class Batch:
    """Pictures of one shape on the scale that methods work on, and the way back to files and to pixels."""

    def __init__(
        self, pictures: Sequence[Picture], method: methods.Method[Any], device: torch.device
    ) -> None:
        channels, height, width = pictures[0].pixels.shape
        self.method, self.shape, self.settings = method, (channels, height, width), method.pack()
        self.windows = [window_of(picture.pixels) for picture in pictures]
        self.profiles = [picture.icc_profile for picture in pictures]
        levels = [
            to_levels(p.pixels.to(device), window) for p, window in zip(pictures, self.windows, strict=True)
        ]
        self.images = torch.stack(levels) if len(levels) > 1 else levels[0][None]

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


def _encode_alike(
    pictures: list[Picture], method: methods.Method[Any], target: Target, device: torch.device
) -> list[bytes]:
    if isinstance(method, methods.Adaptive) and (target.bpp is not None or target.psnr is not None):
        return [_meet(picture, method, target, device) for picture in pictures]
    batch = Batch(pictures, method, device)
    return batch.files(choose(batch.images, method, target))


def _meet(picture: Picture, method: methods.Adaptive, target: Target, device: torch.device) -> bytes:
    """The file that meets a ``bpp`` or ``psnr`` target."""
    batch = Batch([picture], method, device)
    encoder, finest = method.encoder(batch.images), finest_step(batch.windows[0])

    def attempt(step: int) -> tuple[bytes, float]:
        tree = encoder.at(step)
        (data,) = batch.files(tree)
        if target.psnr is None:
            return data, 8 * len(data) / (batch.shape[1] * batch.shape[2])
        return data, metrics.psnr(picture.pixels, batch.pixels(tree)[0])

    if target.bpp is not None:
        return targets.meet_bpp(target.bpp, attempt, finest)
    return targets.meet_psnr(target.psnr or 0.0, attempt, finest)
