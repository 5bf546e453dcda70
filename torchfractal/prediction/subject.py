"""The one image that a prediction is about, and how its levels relate to its own values."""

import math
from typing import Any

from torch import Tensor

from torchfractal import methods
from torchfractal.codec.batch import Batch
from torchfractal.images.levels import per_channel
from torchfractal.images.picture import Picture
from torchfractal.io.inputs import Device, ImageLike, as_pictures, resolve_device
from torchfractal.methods import Method
from torchfractal.methods.target import Target

_LEAST_ERROR = 1e-6  # lets every sample count alike in an image that has no error


def one_picture(image: ImageLike | Picture) -> Picture:
    pictures, batched = ([image], False) if isinstance(image, Picture) else as_pictures(image)
    if batched:
        raise ValueError(f"prediction takes one image, got a batch of {len(pictures)}; loop over them")
    return pictures[0]


def prepare(
    image: ImageLike | Picture,
    method: Method[Any] | str | None,
    quality: float | None,
    device: Device,
) -> tuple[Batch, Target]:
    """A caller's arguments, checked, as a batch of one."""
    picture = one_picture(image)
    coder = methods.resolve(method)
    target = coder.target(quality)
    return Batch.of([picture], coder, resolve_device(device, picture.pixels.device)), target


def stretch_of(batch: Batch, errors: Tensor | None = None) -> float | None:
    """For a 16-bit image, how many values one level of its error amounts to, as a root mean square.

    Channels count by their windows and outliers not at all, so this depends on where the squared ``errors``
    ``[1, C, H, W]`` lie. Without them, they are taken to lie where neighbouring pixels differ.
    """
    depth, images = batch.depths[0], batch.images
    if depth is None:
        return None
    stretches = [(high - low) / 255 for low, high in depth.windows]
    if depth.is_wide:
        return stretches[0]
    if errors is None:
        down, across = (images.diff(dim=axis, prepend=images.narrow(axis, 0, 1)) for axis in (2, 3))
        errors = down.square_() + across.square_()
    errors = errors + _LEAST_ERROR
    weighted = errors * per_channel([stretch**2 for stretch in stretches], images.device)
    if depth.outliers is not None:
        weighted = weighted.masked_fill(depth.outliers.mask, 0)
    return math.sqrt((weighted.sum() / errors.sum()).item())


def headroom(stretch: float | None) -> float:
    """The dB by which a 16-bit image's PSNR exceeds that of its levels."""
    return 0.0 if stretch is None else 20 * math.log10(257 / stretch)
