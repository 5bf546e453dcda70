"""A differentiable fractal image codec made of PyTorch tensors.

Names are imported on first use, so that the command line can answer ``--help`` without loading torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchfractal.errors import FormatError

if TYPE_CHECKING:
    import torchfractal.methods as methods
    import torchfractal.nn as nn
    import torchfractal.ops as ops
    from torchfractal.code import FractalCode, load
    from torchfractal.decoding import decode, decode_passes
    from torchfractal.encoding import encode
    from torchfractal.images.files import read_image, write_image
    from torchfractal.images.metrics import psnr

__version__ = "1.0.0"

__all__ = [
    "FormatError",
    "FractalCode",
    "decode",
    "decode_passes",
    "encode",
    "load",
    "methods",
    "nn",
    "ops",
    "psnr",
    "read_image",
    "write_image",
]

_HOMES = {
    "FractalCode": "code",
    "load": "code",
    "decode": "decoding",
    "decode_passes": "decoding",
    "encode": "encoding",
    "psnr": "images.metrics",
    "read_image": "images.files",
    "write_image": "images.files",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
