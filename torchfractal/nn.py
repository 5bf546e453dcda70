"""The codec's ``torch.nn.Module``s."""

from torchfractal.quantizers import LinearQuantizer, MeanScaleQuantizer, RotatedQuantizer

__all__ = ["LinearQuantizer", "MeanScaleQuantizer", "RotatedQuantizer"]
