"""The codec's ``torch.nn.Module``s."""

from torchfractal.models.predictor import PSNRPredictor
from torchfractal.models.quantizers import LinearQuantizer, MeanScaleQuantizer, RotatedQuantizer
from torchfractal.nn.layer import CodecOutput, FractalCodec

__all__ = [
    "CodecOutput",
    "FractalCodec",
    "LinearQuantizer",
    "MeanScaleQuantizer",
    "PSNRPredictor",
    "RotatedQuantizer",
]
