"""Small label masks, in each form that Pillow gives a palette."""

import numpy as np
from PIL import Image

_Y, _X = np.mgrid[:20, :24]
_LABELS = ((_Y // 3 + _X // 5) % 5).astype(np.uint8)
# Two labels share a colour and the last is unused, so the indices cannot be told from the colours.
_COLOURS = [0, 0, 0, 200, 10, 10, 200, 10, 10, 0, 90, 250, 255, 255, 0, 7, 8, 9]


def mask(colours=_COLOURS, entry_mode="RGB", mode="P", **info):
    samples = np.dstack([_LABELS, 10 * _X.astype(np.uint8)]) if mode == "PA" else _LABELS
    image = Image.frombytes(mode, (24, 20), samples.tobytes())
    if colours:
        image.putpalette(colours, entry_mode)
    image.info |= info
    return image


PALETTE_IMAGES = {
    "plain": mask,
    "grey": lambda: mask([level for level in (9, 200, 30, 30, 70) for _ in range(3)]),
    "one transparent": lambda: mask(transparency=1),
    "alphas": lambda: mask(transparency=bytes([0, 128, 255])),
    "RGBA entries": lambda: mask(list(range(0, 200, 10)), "RGBA"),
    "short": lambda: mask(_COLOURS[:6]),
    "missing": lambda: mask(None),
    "PA": lambda: mask(mode="PA"),
    "bilevel": lambda: Image.fromarray(_LABELS > 2),
}


def facts(image):
    """All that a palette image holds."""
    samples = image.tobytes()
    return image.mode, image.size, samples, image.getpalette(None), image.info.get("transparency")
