"""The codec as a layer of a network."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchfractal import methods
from torchfractal._support.moved import pickled_by_old_path
from torchfractal.codec.batch import Batch
from torchfractal.images.inputs import as_pictures
from torchfractal.images.levels import clamped
from torchfractal.maps.relaxation import with_gradient
from torchfractal.maps.renderer import Renderer
from torchfractal.ops.precision import full_precision


@pickled_by_old_path
class CodecOutput(NamedTuple):
    """What ``FractalCodec`` returns."""

    x_hat: Tensor  # [N, C, H, W] in [0, 1], of the input's dtype
    bpp: Tensor  # [N] float32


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
    """

    def __init__(
        self, method: methods.Method[Any] | str | None = None, *, quality: float | None = None
    ) -> None:
        super().__init__()
        self.method = methods.resolve(method)
        self._target = self.method.target(quality)
        self.quantizer: nn.Module | None = getattr(self.method, "quantizer", None)

    def extra_repr(self) -> str:
        return self.method.name + (
            "" if self._target.quality is None else f", quality={self._target.quality:g}"
        )

    def forward(self, x: Tensor) -> CodecOutput:
        if not (isinstance(x, Tensor) and x.is_floating_point()):
            got = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(f"expected a float tensor in [0, 1], got {got}; divide uint8 images by 255")
        if x.ndim != 4 or not len(x):
            raise ValueError(
                f"expected a batch [N, C, H, W], got {tuple(x.shape)}; for one image use x[None]"
            )
        method = self.method
        with full_precision(x.device):
            with torch.no_grad():
                batch = Batch(as_pictures(x)[0], method, x.device)
                symbols = batch.choose(self._target)
                bits = batch.images.new_tensor([8 * len(data) for data in batch.files(symbols)])
                system = method.system(symbols, batch.shape, x.device)
            if torch.is_grad_enabled() and any(source.requires_grad for source in (x, *self.parameters())):
                images = with_gradient(batch.images, x.float() * 255)
                system, rough_bits = method.relax(symbols, system, images)
                # A fixed rate joins the graph too, so that a loss made of it alone can be differentiated.
                bits = with_gradient(bits, 0 * images[:, 0, 0, 0] if rough_bits is None else rough_bits)
            x_hat = Renderer(system, batch.shape).render()
        return CodecOutput((clamped(x_hat) / 255).to(x.dtype), bits / (x.shape[2] * x.shape[3]))
