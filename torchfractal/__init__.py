"""A differentiable fractal image codec made of PyTorch tensors.

Names are imported on first use, so that the command line can answer ``--help`` without loading torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchfractal._support.errors import FormatError
from torchfractal._support.moved import keep_old_paths as _keep_old_paths
from torchfractal.pillow_plugin import register as _register_with_pillow

if TYPE_CHECKING:
    import torchfractal.datasets as datasets
    import torchfractal.methods as methods
    import torchfractal.nn as nn
    import torchfractal.ops as ops
    import torchfractal.prediction as prediction
    import torchfractal.transforms as transforms
    import torchfractal.zarr as zarr  # noqa: F401
    from torchfractal.codec.code import FractalCode, load
    from torchfractal.codec.decoding import decode, decode_passes
    from torchfractal.codec.encoding import encode
    from torchfractal.comparison.model import compare
    from torchfractal.fitting import fit_predictor, fit_quantizer
    from torchfractal.fitting.usage import quantizer_usage
    from torchfractal.images.metrics import psnr
    from torchfractal.io.files import read_image, write_image
    from torchfractal.models.files import load_model, save_model
    from torchfractal.prediction import acer, meets_psnr, predict_psnr

__version__ = "4.0.0"

__all__ = [
    "FormatError",
    "FractalCode",
    "acer",
    "compare",
    "datasets",
    "decode",
    "decode_passes",
    "encode",
    "fit_predictor",
    "fit_quantizer",
    "load",
    "load_model",
    "meets_psnr",
    "methods",
    "nn",
    "ops",
    "predict_psnr",
    "prediction",
    "psnr",
    "quantizer_usage",
    "read_image",
    "save_model",
    "transforms",
    "write_image",
]

_HOMES = {
    "FractalCode": "codec.code",
    "load": "codec.code",
    "decode": "codec.decoding",
    "decode_passes": "codec.decoding",
    "encode": "codec.encoding",
    "compare": "comparison.model",
    "psnr": "images.metrics",
    "read_image": "io.files",
    "write_image": "io.files",
    "acer": "prediction",
    "meets_psnr": "prediction",
    "predict_psnr": "prediction",
    "fit_predictor": "fitting",
    "fit_quantizer": "fitting",
    "quantizer_usage": "fitting.usage",
    "load_model": "models",
    "save_model": "models",
}

_keep_old_paths()
_register_with_pillow()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return globals().setdefault(name, getattr(import_module(f"{__name__}.{_HOMES[name]}"), name))
    if name in __all__ or name == "zarr":  # That needs an extra, so ``import *`` must not ask for it.
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
