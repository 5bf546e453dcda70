"""The adaptive coder as a ``Method``: where its format and its encoder meet."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchfractal._settings import AdaptiveSettings
from torchfractal._support.errors import FormatError
from torchfractal.bitstream.fields import Reader
from torchfractal.images.levels import Spans
from torchfractal.images.picture import Shape
from torchfractal.maps.relaxation import with_gradient
from torchfractal.maps.system import MapSystem
from torchfractal.methods.adaptive.encoder import exact_cells, forecast, rate_control
from torchfractal.methods.adaptive.encoder.encoder import Encoder
from torchfractal.methods.adaptive.encoder.quality import finest_step, quality_step
from torchfractal.methods.adaptive.encoder.tunes import TUNES
from torchfractal.methods.adaptive.format import overlay, payload, synthesis, tree
from torchfractal.methods.adaptive.format.payload import Symbols
from torchfractal.methods.adaptive.format.tools import Tools
from torchfractal.methods.adaptive.relaxation import relax_tree
from torchfractal.methods.base import Method
from torchfractal.methods.target import DEFAULT_QUALITY, Outcome, Target

_EFFORT, _RESIDUAL, _FRACTAL, _TUNE = 0x0F, 0x10, 0x20, 0xC0
_TUNE_FLAGS = {"psnr": 0x00, "perceptual": 0x40, "models": 0x80}
_TUNE_VERSIONS = {"psnr": 1, "perceptual": 2, "models": 3}  # of the format, in which each came
# With all bits of the tune set, a second byte follows, which has the tune in the same place, and these flags.
_STATIC, _STATIC_VERSION = 0x01, 4

_WIDEST_WEIGHT = 64  # more than any coefficient's step is, against the file's


@dataclass(frozen=True, eq=False)
class Adaptive(AdaptiveSettings, Method[Symbols]):
    """A rate-distortion optimised quadtree whose leaves are a mean, a fractal term and a DCT residual.

    Where that costs less, as in text and charts, pixels are coded exactly instead. Choose the size with
    ``encode``'s ``quality``, ``bpp``, ``psnr``, ``lossless`` or ``max_error``.

    Args:
        effort: From 1 (fastest) to 9 (smallest files). From 7, files of ``tune="psnr"`` also take longer
            to decode.
        residual: False makes this a pure fractal coder.
        fractal: False leaves the fractal terms out, to measure what they are worth.
        tune: ``"psnr"`` for the least squared error, ``"perceptual"`` for what looks best, or ``"models"``
            for what pretrained networks respond to. Files of that tune are also the quickest to decode.
        fast_decode: Whether to write the same picture in a layout that is several times as quick to parse,
            for at most about 2% more bytes; and a lossless mask by its runs. Such files need release 4.0 to
            read. None means True for ``tune="models"`` and for labels.
    """

    tag: ClassVar[int] = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.residual or self.fractal):
            raise ValueError("residual and fractal cannot both be False: a block would be only its mean")

    @property
    def is_static(self) -> bool:
        """Whether ``fast_decode`` is in force: trees take the static layout, and masks their runs."""
        return self.tune == "models" if self.fast_decode is None else self.fast_decode

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"fast_decode": self.is_static}

    def canvas(self, shape: Shape) -> tuple[int, int]:
        return tree.canvas(shape)

    def encoder(
        self, images: Tensor, spans: Sequence[Spans], *, trials: bool = False, exact: bool = True
    ) -> Encoder:
        """``choose`` for any step; with ``trials``, for several that share one search."""
        tune = TUNES[self.tune]
        effort = tune.efforts[self.effort]
        secondary, large_filter = self.residual and effort.bases > 0, effort.large_filter and not tune.weights
        tools = Tools(
            images.shape[1],
            self.residual,
            self.fractal,
            2,
            secondary,
            tune.weights,
            large_filter,
            self.is_static,
        )
        # The pure and the transform coder are for study, so they stay what their names say.
        return Encoder(images, spans, tools, tune, effort, trials, exact and self.residual and self.fractal)

    def choose(self, images: Tensor) -> Symbols:
        return self.choose_at(images, Target(), [None] * len(images))

    def choose_at(self, images: Tensor, target: Target, spans: Sequence[Spans]) -> Symbols:
        """``choose`` at a quality, or without loss."""
        if target.keeps_values:
            pairs = zip(images, spans, strict=True)
            return Symbols(None, [exact_cells.whole_image(*pair, self.is_static) for pair in pairs])
        return self.encoder(images, spans).at(self.step(target.quality))

    def probe(self, encoder: Encoder, measure: Callable[[Symbols], Outcome]) -> rate_control.Probe:
        """What rate control needs of the only image of an ``encoder`` that makes trials."""
        (spans,), (_, height, width) = encoder.spans, encoder.shape
        survey, model = encoder.survey(), forecast.shipped(self.tune, self.effort)
        stretch = max(spans) / 255 if spans else None
        return rate_control.Probe(
            lambda step: measure(encoder.at(step)),
            lambda step: forecast.Forecast.of(survey.at(step), model).of_file(height * width, stretch),
            finest_step(spans, 1 / _WIDEST_WEIGHT if encoder.tools.weights else 1),
        )

    def step(self, quality: float | None) -> int:
        """The number of the step that a quality selects."""
        return quality_step(quality or DEFAULT_QUALITY, TUNES[self.tune].step)

    def write(self, symbols: Symbols, shape: Shape) -> list[bytes]:
        return payload.write(symbols)

    def read(self, payloads: Sequence[bytes], shape: Shape) -> Symbols:
        symbols = self.read_lazily(payloads, shape)
        if symbols.tree:
            symbols.tree.read_all()
        return symbols

    def read_lazily(self, payloads: Sequence[bytes], shape: Shape) -> Symbols:
        """``read``, but coefficients that a crop may not need are left until they are drawn."""
        return payload.read(payloads, shape, self.residual, self.fractal, self.is_static)

    def version(self, data: bytes) -> int:
        """The lowest version of the format that can hold these settings and this payload."""
        return _STATIC_VERSION if self.is_static else max(_TUNE_VERSIONS[self.tune], payload.version(data))

    def system(self, symbols: Symbols, shape: Shape, device: torch.device) -> MapSystem:
        if (coded := symbols.tree) is None:
            return overlay.exact_system(overlay.levels_of(symbols.exact, shape, device))
        exact = overlay.overlay_of(symbols.exact, shape, device)
        return synthesis.system_of(coded, coded.roots.to(device), coded.tiers.to(device), exact)

    def relax(self, symbols: Symbols, system: MapSystem, images: Tensor) -> tuple[MapSystem, Tensor | None]:
        """Gradients pass straight through exact pixels, whose bits count as fixed."""
        if symbols.tree is None:
            return overlay.exact_system(with_gradient(system.base.view_as(images), images)), None
        decoded, exact = system.attractor(), system.overlay
        if exact:
            exact = exact._replace(images=with_gradient(exact.images, images))
        roots, tiers, bits = relax_tree(symbols.tree, system.source_of(images, decoded), decoded)
        return synthesis.system_of(symbols.tree, roots, tiers, exact), bits.view(len(images), -1).sum(1)

    def pack(self) -> bytes:
        flags, tune = (
            self.effort | _RESIDUAL * self.residual | _FRACTAL * self.fractal,
            _TUNE_FLAGS[self.tune],
        )
        return bytes([flags | _TUNE, tune | _STATIC] if self.is_static else [flags | tune])

    @classmethod
    def unpack(cls, reader: Reader) -> "Adaptive":
        flags = reader.byte()
        return cls._of_flags(flags, reader.byte() if flags & _TUNE == _TUNE else None)

    @classmethod
    @cache
    def _of_flags(cls, flags: int, more: int | None) -> "Adaptive":
        bits = flags & _TUNE if more is None else more ^ _STATIC
        if (tune := next((name for name in _TUNE_FLAGS if _TUNE_FLAGS[name] == bits), None)) is None:
            raise FormatError(
                f"unknown adaptive tune or layout {more:#04x}: the file needs a newer torchfractal"
            )
        return cls(flags & _EFFORT, bool(flags & _RESIDUAL), bool(flags & _FRACTAL), tune, more is not None)
