"""The file of a raw picture, in which every sample is within a ``max_error``."""

from typing import Any

import torch

from torchfractal.bitstream import container
from torchfractal.bitstream.records import Records
from torchfractal.images.picture import Picture, converted
from torchfractal.methods import Method, measurements
from torchfractal.methods.target import Target


def exact_if_ordinary(picture: Picture, target: Target) -> Picture:
    """A picture that must be kept exactly needs no grid if an ordinary lossless file keeps its dtype."""
    is_exact = (target.max_error or 0) < 1 and picture.pixels.dtype in (torch.uint8, torch.uint16)
    return converted(picture, lossless=True) if is_exact or picture.indexed else picture


def file_of(picture: Picture, method: Method[Any], max_error: float) -> bytes:
    samples = picture.pixels.cpu()
    quantizer, (channels, height, width) = measurements.choose_quantizer(samples, max_error), samples.shape
    records = Records(metadata=picture.metadata, grid=quantizer.grid)
    header = container.Header(method.tag, (channels, height, width), None, picture.icc_profile, records)
    return container.pack(header, method.pack() + measurements.write(samples, quantizer))
