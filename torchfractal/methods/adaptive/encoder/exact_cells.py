"""Which cells of an image to code exactly."""

import numpy as np
from torch import Tensor

from torchfractal.images.levels import Spans
from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.format import exact
from torchfractal.methods.adaptive.format.parts import Exact


def whole_numbers(image: Tensor, spans: Spans) -> Array | None:
    """The values that ``[C, H, W]`` levels stand for, or None if they lie between those of their depth."""
    if spans:
        values = image.cpu().numpy() * (np.array(spans) / 255).astype(np.float32)[:, None, None]
        return np.rint(values, out=values).astype(np.uint16)
    levels = image.cpu().numpy()
    pixels = levels.astype(np.uint8)
    return pixels if np.array_equal(pixels, levels) else None


def lossless(image: Tensor, spans: Spans) -> Exact:
    """All of an image."""
    if (pixels := whole_numbers(image, spans)) is None:
        raise ValueError(
            "lossless=True cannot keep a float image whose values lie between those of 8 bits; "
            "round it to uint8 or uint16 first"
        )
    covered = np.ones([-(-side // exact.CELL) for side in pixels.shape[1:]], bool)
    return Exact(pixels, covered, spans, exact.write(pixels, covered)[0])
