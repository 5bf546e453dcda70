"""Small images for the exact coder. They are made with integers alone, so they are the same everywhere."""

import numpy as np


def noise(*shape, peak=255, seed=0):
    values = np.random.RandomState(seed).randint(0, peak + 1, shape)
    return values.astype(np.uint8 if peak < 256 else np.uint16)


def smooth(channels, height, width, peak=255):
    """Slopes with a little noise, like a photograph."""
    y, x = np.ogrid[:height, :width]
    slopes = (2 * y + 3 * x + 20 * np.arange(channels)[:, None, None]) * (peak // 255)
    values = (
        slopes
        + noise(height, width, peak=peak // 30)
        + noise(channels, height, width, peak=peak // 99, seed=1)
    )
    return (values % (peak + 1)).astype(np.uint8 if peak < 256 else np.uint16)


def page(height, width):
    """Lines of a few soft-edged glyphs, in two inks."""
    glyphs = np.pad(noise(4, 7, 5).astype(int) * noise(4, 7, 5, peak=1, seed=2), ((0, 0), (2, 2), (0, 1)))
    words = noise(height // 11 + 1, width // 6 + 1, peak=3)
    words[2::2] = words[0]
    cover = glyphs[words].transpose(0, 2, 1, 3).reshape(len(words) * 11, -1)[:height, :width]
    inks = np.where(np.arange(width) < width * 3 // 4, [[[10]], [[20]], [[90]]], [[[200]], [[30]], [[0]]])
    return (250 + (inks - 250) * cover // 255).astype(np.uint8)


def screenshot(height=45, width=99):
    pixels = page(height, width)
    pixels[:, -21:, :40] = smooth(3, 21, 40)
    return pixels


def whole(pixels):
    return np.ones((-(-pixels.shape[1] // 8), -(-pixels.shape[2] // 8)), bool)


def patchy(pixels, seed=0):
    return noise(*whole(pixels).shape, peak=2, seed=seed) > 0


def inside(pixels, covered):
    return pixels * covered.repeat(8, 0).repeat(8, 1)[: pixels.shape[1], : pixels.shape[2]]


IMAGES = {
    "screenshot": screenshot(),
    "page": page(60, 130),
    "photograph": smooth(3, 27, 35),
    "grey as colour": smooth(1, 20, 20).repeat(3, 0),
    "constant alpha": np.concatenate([page(20, 30), np.full((1, 20, 30), 255, np.uint8)]),
    "constant": np.full((2, 9, 9), 40000, np.uint16),
    "mask": noise(1, 5, 6, peak=3).repeat(7, 1).repeat(5, 2) ** 4,
    "stretched": screenshot(24, 48).astype(np.uint16) * 257,
    "deep": smooth(4, 17, 23, peak=65535),
    "deep page": np.minimum(page(24, 30) * np.uint16(250) + noise(3, 24, 30, peak=999) // 990, 62500),
    "deep noise": noise(2, 20, 20, peak=65535),
    "bands": smooth(16, 17, 19),
    "few bands": noise(16, 5, 7),
    "one pixel": noise(3, 1, 1),
    "row": noise(1, 1, 50),
    "column": noise(2, 50, 1),
}
