"""Pillow's codecs, with the settings that every comparison uses."""

import io
from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from PIL import Image, features

AVIF_CAVEAT = "AVIF uses Pillow's defaults, which subsample chroma and are not tuned for PSNR."

_QUALITIES = (0, 2, 5, 10, 15, 20, 30, 40, 50, 60, 70, 80, 85, 90, 95, 98, 100)
_AVIF_QUALITIES = (0, 8, 16, 24, 32, 40, 50, 60, 70, 80, 88, 94, 98)
# Half an octave apart, from 0.044 to 5.7 bpp.
_RATES = tuple(2 ** (halves / 2) for halves in range(-9, 6))

_SAMPLE_BITS = {"L": 8, "LA": 16, "I;16": 16, "RGB": 24, "RGBA": 32}


class Peer(NamedTuple):
    """A codec with one setting: a quality from 0 to 100, or for JPEG 2000 a rate in bpp."""

    name: str
    format: str
    feature: str  # its name in PIL.features
    modes: tuple[str, ...]  # what it codes with every sample kept
    ladder: tuple[float, ...]  # the settings that trace its curve
    options: Callable[[float, str], dict[str, Any]]  # arguments of save() for a setting and a mode

    def encode(self, image: Image.Image, setting: float) -> bytes:
        """Return the file. If this codec cannot make one, the ``ValueError`` says why."""
        if not features.check(self.feature):
            raise ValueError("this Pillow was built without it")
        if image.mode not in self.modes:
            raise ValueError(f"it cannot keep {'16 bits' if image.mode == 'I;16' else 'alpha'}")
        file = io.BytesIO()
        try:
            image.save(file, self.format, **self.options(setting, image.mode))
        except (OSError, RuntimeError) as error:
            raise ValueError(f"it refused the image ({error})") from error
        return file.getvalue()

    def decode(self, data: bytes, mode: str) -> Image.Image:
        """Decode to the original's ``mode``: WebP, for one, returns grey images as RGB."""
        image = Image.open(io.BytesIO(data), formats=[self.format])
        image.load()
        return image if image.mode == mode else image.convert(mode)

    def setting_near(self, image: Image.Image, bpp: float) -> float:
        """The setting whose file comes closest to ``bpp``."""
        if self is JPEG_2000:
            return bpp

        @cache
        def excess(quality: int) -> float:
            return 8 * len(self.encode(image, quality)) / (image.width * image.height) - bpp

        above = bisect_left(range(100), 0.0, key=excess)
        return min(max(above - 1, 0), above, key=lambda quality: abs(excess(quality)))


def _jpeg_2000_options(bpp: float, mode: str) -> dict[str, Any]:
    return {
        "irreversible": True,
        "no_jp2": True,
        "mct": int(mode.startswith("RGB")),
        "quality_mode": "rates",
        "quality_layers": [_SAMPLE_BITS[mode] / bpp],
    }


JPEG = Peer("JPEG", "JPEG", "jpg", ("L", "RGB"), _QUALITIES, lambda q, _: {"quality": q, "optimize": True})
# WebP holds alpha, but discards the colours beneath it, which PSNR would count.
WEBP = Peer("WebP", "WEBP", "webp", ("L", "RGB"), _QUALITIES, lambda q, _: {"quality": q, "method": 6})
JPEG_2000 = Peer("JPEG 2000", "JPEG2000", "jpg_2000", tuple(_SAMPLE_BITS), _RATES, _jpeg_2000_options)
AVIF = Peer("AVIF", "AVIF", "avif", ("L", "RGB", "RGBA"), _AVIF_QUALITIES, lambda q, _: {"quality": q})
# The fair peer for a curve of PSNR.
AVIF_FOR_PSNR = AVIF._replace(
    name="AVIF for PSNR",
    options=lambda q, _: {"quality": q, "subsampling": "4:4:4", "advanced": {"tune": "psnr"}},
)

PEERS = (JPEG, WEBP, JPEG_2000, AVIF)
