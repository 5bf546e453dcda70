"""The codec as a layer of a network."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor, nn

from torchfractal import methods
from torchfractal._support.moved import pickled_by_old_path
from torchfractal.codec.batch import Batch, prepare
from torchfractal.codec.tiling import Tiles
from torchfractal.images.levels import clamped
from torchfractal.images.picture import Picture
from torchfractal.io.inputs import as_pictures
from torchfractal.maps.relaxation import with_gradient
from torchfractal.maps.renderer import Renderer
from torchfractal.maps.system import MapSystem
from torchfractal.models.quantizers import Quantizer
from torchfractal.ops.eager import eager, not_traceable, refuse_export, refuse_tracing, untransformed
from torchfractal.ops.precision import full_precision


@pickled_by_old_path
class CodecOutput(NamedTuple):
    """What ``FractalCodec`` returns.

    Attributes:
        x_hat: The decoded images ``[N, C, H, W]`` in [0, 1], of the input's dtype.
        bpp: float32 ``[N]``, each file's bits per pixel.
    """

    x_hat: Tensor
    bpp: Tensor


@pickled_by_old_path
class FractalCodec(nn.Module):
    """Encodes and decodes float ``[N, C, H, W]`` in [0, 1], with gradients.

    The values are real: ``x_hat`` is the decoded file before rounding to 8 bits, and ``bpp`` is that file's
    size. For gradients, the matches and the partition are held fixed and roundings are passed straight
    through. Those of ``bpp`` come from a smooth model of the bits; they are zero for fixed-length coders.

    Args:
        method: A coder or its name; by default ``Adaptive()``. Its quantizer, if it has one, becomes the
            submodule ``quantizer``, so it is trained, moved and saved with this layer.
        quality: For ``Adaptive``, as in ``encode``.

    The attributes ``method``, ``quality`` and ``quantizer`` may be assigned between calls.

    Example:
        >>> x = torch.rand(2, 3, 64, 64, requires_grad=True)
        >>> x_hat, bpp = torchfractal.nn.FractalCodec(quality=50)(x)
        >>> ((x_hat - x).square().mean() + 0.01 * bpp.mean()).backward()
        >>> x.grad.shape
        torch.Size([2, 3, 64, 64])
    """

    quantizer: Quantizer | None

    def __init__(
        self, method: methods.Method[Any] | str | None = None, *, quality: float | None = None
    ) -> None:
        super().__init__()
        self.method = methods.resolve(method)
        self.quality = quality

    @property
    def method(self) -> methods.Method[Any]:
        """The coder, with the present submodule ``quantizer``."""
        method: Any = self._method
        if self.quantizer is getattr(method, "quantizer", None):
            return method
        if not hasattr(method, "quantizer"):
            raise ValueError(
                f"the {method.name} method takes no quantizer, got {self.quantizer!r}; use methods.Jacquin"
            )
        return replace(method, quantizer=self.quantizer)

    @method.setter
    def method(self, method: methods.Method[Any] | str | None) -> None:
        self._method = methods.resolve(method)
        self.quantizer = getattr(self._method, "quantizer", None)

    @property
    def quality(self) -> float | None:
        """From 1 to 100; or None for the method's default, and for a method that has no quality."""
        return self._target.quality if self._method.takes_target else None

    @quality.setter
    def quality(self, quality: float | None) -> None:
        self._target = self._method.target(quality)

    def forward(self, x: Tensor) -> CodecOutput:
        """Code each image of a batch, and decode it again.

        Args:
            x: Float ``[N, C, H, W]`` in [0, 1], on any device.

        Returns:
            The decoded images ``x_hat`` ``[N, C, H, W]``, and each file's bits per pixel, ``bpp`` ``[N]``.
        """
        refuse_export("FractalCodec")
        return self._round_trip(x)

    def extra_repr(self) -> str:
        return self._method.name + ("" if self.quality is None else f", quality={self.quality:g}")

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 1.0 kept the method under its public name.
        super().__setstate__({"_method" if name == "method" else name: state[name] for name in state})

    def __prepare_scriptable__(self) -> NoReturn:
        raise not_traceable("FractalCodec")

    @eager
    def _round_trip(self, x: Tensor) -> CodecOutput:
        refuse_tracing("FractalCodec", [x, *self.parameters()])
        _check_batch(x)
        with full_precision(x.device):
            tiles = Tiles([prepare(Picture(image), self.method) for image in x], x.device)
            parts = [self._tile(place.cut(x)) for place in tiles.places]
            x_hats, smooth_bits, coded = zip(*parts, strict=True)
            sizes = untransformed(lambda _: _file_sizes(tiles, coded), x)
        bits = torch.tensor([8 * size for size in sizes], dtype=torch.float32, device=x.device)
        if smooth_bits[0] is not None:
            bits = with_gradient(bits, torch.stack(smooth_bits).sum(0))
        x_hat = tiles.joined(x_hats)
        return CodecOutput((clamped(x_hat) / 255).to(x.dtype), bits / (x.shape[2] * x.shape[3]))

    def _tile(self, x: Tensor) -> tuple[Tensor, Tensor | None, tuple[Batch, Any]]:
        """One tile of each image, or all of each: its levels, its smooth bits ``[N]``, and what was coded."""
        batch, symbols, system = untransformed(self._encode, x, *self.parameters())
        smooth_bits = None
        if torch.is_grad_enabled() and (zeros := self._zeros_in_graph(x)).requires_grad:
            system, smooth_bits = self.method.relax(
                symbols, system, with_gradient(batch.images, x.float() * 255)
            )
            smooth_bits = zeros if smooth_bits is None else zeros + smooth_bits
        return Renderer(system, batch.shape).render(), smooth_bits, (batch, symbols)

    def _encode(self, x: Tensor, *parameters: Tensor) -> tuple[Batch, Any, MapSystem]:
        """The discrete part: the batch, its symbols and their maps."""
        method, pairs = self.method, zip(self.parameters(), parameters, strict=True)
        # Under torch.func the quantizer holds wrappers, and a copy of it gets the plain tensors.
        if plain := {id(held): given for held, given in pairs if held is not given}:
            method = copy.deepcopy(method, plain)
        batch = Batch.of(as_pictures(x)[0], method, x.device)
        symbols = batch.choose(self._target)
        return batch, symbols, method.system(symbols, batch.shape, x.device)

    def _zeros_in_graph(self, x: Tensor) -> Tensor:
        """Zeros ``[N]`` that depend on all that can learn.

        A loss of a fixed rate alone then gives each a gradient, which ``DistributedDataParallel`` waits for.
        """
        zeros = 0 * x[:, 0, 0, 0].float()
        if self.quantizer is None:
            return zeros
        # Through a level, since a replica made by DataParallel has no ``parameters()``.
        index = torch.zeros_like(zeros)
        scale, offset = self.quantizer.levels(index, index)
        return zeros + 0 * (scale + offset)


def _file_sizes(tiles: Tiles, coded: Sequence[tuple[Batch, Any]]) -> list[int]:
    """The bytes of each image's file, from the batch and the symbols at each place of its tiles."""
    by_place = [batch.tiles(symbols) for batch, symbols in coded]
    return list(map(len, tiles.packed(list(zip(*by_place, strict=True)))))


def _check_batch(x: object) -> None:
    if not (isinstance(x, Tensor) and x.is_floating_point()):
        got = x.dtype if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(f"expected a float tensor in [0, 1], got {got}; divide uint8 images by 255")
    if x.ndim != 4 or not len(x):
        raise ValueError(f"expected a batch [N, C, H, W], got {tuple(x.shape)}; for one image use x[None]")
