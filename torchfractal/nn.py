"""The codec's ``torch.nn.Module``s."""

from torchfractal.layer import CodecOutput, FractalCodec
from torchfractal.predictor import PSNRPredictor
from torchfractal.quantizers import LinearQuantizer, MeanScaleQuantizer, RotatedQuantizer

__all__ = [
    "CodecOutput",
    "FractalCodec",
    "LinearQuantizer",
    "MeanScaleQuantizer",
    "PSNRPredictor",
    "RotatedQuantizer",
]
