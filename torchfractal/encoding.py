"""Images to codes."""

from typing import Any

import torch

from torchfractal import methods
from torchfractal.batching import in_batches
from torchfractal.bitstream import container
from torchfractal.code import FractalCode
from torchfractal.images.inputs import as_pictures, resolve_device
from torchfractal.images.levels import to_levels, window_of
from torchfractal.images.picture import Picture
from torchfractal.ops.precision import full_precision
from torchfractal.progress import showing


def encode(
    image: Any,
    method: methods.Method[Any] | str | None = None,
    *,
    device: torch.device | str | int | None = None,
    progress: bool = False,
) -> Any:
    """Compress an image into a ``FractalCode``, or a batch or list of images into a list of them.

    Args:
        image: A tensor ``[H, W]``, ``[C, H, W]`` or ``[N, C, H, W]`` (uint8, uint16, or float in [0, 1]),
            a PIL image, a NumPy array ``[H, W]`` or ``[H, W, C]``, a path, or a list of these.
        method: A coder from ``torchfractal.methods``, or its name.
        device: Where to compute; by default where the image is.
        progress: Show a bar on standard error while long work runs.
    """
    coder = methods.resolve(method)
    pictures, batched = as_pictures(image)

    def encode_alike(batch: list[Picture]) -> list[FractalCode]:
        return _encode_batch(batch, coder, resolve_device(device, batch[0].pixels.device))

    with showing(progress), torch.no_grad():
        codes = in_batches(
            pictures, lambda p: (p.pixels.shape, p.pixels.device), lambda p: p.pixels.numel(), encode_alike
        )
    return codes if batched else codes[0]


def _encode_batch(
    pictures: list[Picture], method: methods.Method[Any], device: torch.device
) -> list[FractalCode]:
    channels, height, width = pictures[0].pixels.shape
    shape = (channels, height, width)
    headers = [container.Header(method.tag, shape, window_of(p.pixels), p.icc_profile) for p in pictures]
    images = torch.stack(
        [to_levels(p.pixels.to(device), h.window) for p, h in zip(pictures, headers, strict=True)]
    )
    settings = method.pack()
    with full_precision(device):
        payloads = method.write(method.choose(images), shape)
    return [
        FractalCode(container.pack(header, settings + payload), device)
        for header, payload in zip(headers, payloads, strict=True)
    ]
