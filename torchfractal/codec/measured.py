"""The file of a raw picture, in which every sample is within a ``max_error``."""

from typing import Any

import torch

from torchfractal.bitstream import container
from torchfractal.bitstream.tiles import Index
from torchfractal.codec.batch import header_of
from torchfractal.codec.parallel import in_parallel
from torchfractal.codec.tiled_encoding import tiling_of
from torchfractal.images.picture import Picture, converted
from torchfractal.methods import Method, measurements
from torchfractal.methods.target import Target


def ordinary_if_lossless(picture: Picture, target: Target) -> Picture:
    """A picture that must be kept exactly needs no grid if an ordinary lossless file keeps its dtype."""
    is_lossless = (target.max_error or 0) < 1 and picture.pixels.dtype in (torch.uint8, torch.uint16)
    return converted(picture, lossless=True) if is_lossless or picture.indexed else picture


def file_of(picture: Picture, method: Method[Any], max_error: float) -> bytes:
    samples = picture.pixels.cpu()
    quantizer, header = measurements.choose_quantizer(samples, max_error), header_of(picture, method)
    header = header._replace(records=header.records._replace(grid=quantizer.grid))
    if (tiling := tiling_of(samples.shape, method)) is None:
        return container.pack(header, method.pack() + measurements.write(samples, quantizer))
    parts = [tiling.rectangle(number).cut(samples) for number in tiling.numbers]
    tiles = list(in_parallel(lambda part: measurements.write(part, quantizer), parts, samples.device))
    return container.pack(header._replace(tiles=Index.of(tiling, tiles)), method.pack(), tiles)
