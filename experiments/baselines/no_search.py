"""The no-search coder (Furao and Hasegawa 2004) at one block size: a range's domain is centred on it."""

import torch
from torch import Tensor

from torchfractal.bitstream.fields import BitReader, Reader, pack_bits, varints
from torchfractal.methods import Jacquin
from torchfractal.methods.grid import Choices, Grid
from torchfractal.models.quantizers import MeanScaleQuantizer
from torchfractal.ops.blocks import domain_blocks, grid_corners, pad_to
from torchfractal.ops.fit import least_squares

_CPU = torch.device("cpu")


def encode(image: Tensor, block: int, scale_bits: int) -> bytes:
    """A uint8 CPU image ``[1, H, W]`` as its size, its settings, and a scale and a mean a block."""
    _, height, width = image.shape
    coder = _coder(block, scale_bits)
    grid = coder.grid((1, height, width))
    plane = pad_to(image.float(), grid.height, grid.width)
    domains = domain_blocks(plane, block, grid.step)[0].flatten(0, 1)[_appointed(grid)]
    scale, mean = coder.rounding.indices(*least_squares(grid.ranges(plane)[0], domains, centred=True))
    fields = [(scale.numpy(), scale_bits), (mean.numpy(), coder.rounding.offset_bits)]
    return varints(height, width, block, scale_bits) + pack_bits(fields)


def decode(data: bytes) -> Tensor:
    """Undo ``encode``."""
    reader = Reader(data)
    height, width, block, scale_bits = (reader.varint() for _ in range(4))
    coder, bits = _coder(block, scale_bits), BitReader(reader.rest())
    grid = coder.grid((1, height, width))
    scale, mean = (torch.from_numpy(bits.take(grid.range_count, size))[None] for size in coder.rounding.sizes)
    bits.finish()
    choices = Choices(_appointed(grid)[None], torch.zeros_like(scale), scale, mean)
    return coder.system(choices, (1, height, width), _CPU).attractor()[:, :height, :width].round().byte()


def _coder(block: int, scale_bits: int) -> Jacquin:
    quantizer = MeanScaleQuantizer(scale_bits, 8, max_scale=1.0, min_scale=2.0**-scale_bits)
    return Jacquin(block, step=block // 2, isometries=1, quantizer=quantizer)


def _appointed(grid: Grid) -> Tensor:
    """Each range's domain ``[R]``, moved inwards at the border."""
    numbers = torch.arange(grid.range_count, dtype=torch.int64, device=_CPU)
    row, column = (grid_corners(numbers, grid.range_shape[1], 2) - 1).unbind(1)
    rows, columns = grid.domain_shape
    return row.clamp(0, rows - 1) * columns + column.clamp(0, columns - 1)
