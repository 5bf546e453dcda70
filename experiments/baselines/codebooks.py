"""What Sun et al. (2014) compare their dictionary with. Each result is decoded from a real payload."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchfractal.maps.renderer import Renderer
from torchfractal.methods import Jacquin
from torchfractal.methods.grid import Choices
from torchfractal.methods.julia import JuliaDictionary
from torchfractal.methods.julia.dictionary import Dictionary
from torchfractal.methods.julia.queues import BLOCK, PIXELS, QUEUES, Queues
from torchfractal.ops import join_blocks, range_blocks

CODEWORDS = 256
_LLOYD_ROUNDS = 8  # after each split
_NUDGE = 0.5  # grey levels between a codeword and each of its halves


def random_dictionary(insertions: int) -> Dictionary:
    """Uniform noise, queued like the Julia blocks. An insertion has four blocks a queue; eight fill most."""
    generator, queues = np.random.default_rng(0), Queues()
    for _ in range(insertions):
        queues.insert(generator.integers(0, 256, (4 * QUEUES, PIXELS), np.uint8))
    return Dictionary(queues.blocks)


def shortened(dictionary: Dictionary, places: int) -> Dictionary:
    """The dictionary with only the first ``places`` blocks of each queue."""
    blocks = dictionary.blocks.copy()
    blocks[:, places:] = 0
    return Dictionary(blocks)


def dictionary_coded(image: Tensor, dictionary: Dictionary) -> Tensor:
    """uint8 ``[1, H, W]`` after coding with another dictionary than the Julia one."""
    method, shape = _OtherDictionary(dictionary), (1, image.shape[1], image.shape[2])
    symbols = method.read(method.write(method.choose(image[None].float()), shape), shape)
    return _pixels(Renderer(method.system(symbols, shape, image.device), shape).render()[0])


def lbg_codebook(images: list[Tensor]) -> Tensor:
    """Codewords ``[256, 16]`` by splitting and Lloyd's iteration (Linde, Buzo and Gray 1980)."""
    vectors = torch.cat([_vectors(image) for image in images])
    codebook = vectors.mean(0, keepdim=True)
    while len(codebook) < CODEWORDS:
        codebook = torch.cat([codebook - _NUDGE, codebook + _NUDGE])
        for _ in range(_LLOYD_ROUNDS):
            cells = _nearest(vectors, codebook)
            counts = cells.bincount(minlength=len(codebook))[:, None]
            sums = torch.zeros_like(codebook).index_add_(0, cells, vectors)
            codebook = torch.where(counts > 0, sums / counts, codebook)
    return codebook


def vector_quantized(image: Tensor, codebook: Tensor) -> Tensor:
    """uint8 ``[1, H, W]``, with sides that 4 divides, after coding each block as one byte."""
    payload = _nearest(_vectors(image), codebook).to(torch.uint8)
    blocks = codebook[payload.long()].view(1, -1, image.shape[2] // BLOCK, BLOCK, BLOCK)
    return _pixels(join_blocks(blocks))


def mutually_coded(image: Tensor, partner: Tensor, method: Jacquin) -> Tensor:
    """uint8 ``[1, H, W]`` after two images of one size are coded with each other's domains (Ozawa 2008).

    The decoder knows neither image: it iterates the two codes in turn. Blocks must tile the images.
    """
    shape = (1, image.shape[1], image.shape[2])
    grid, quantizer = method.grid(shape), method.rounding
    pair = torch.cat([image, partner]).float()
    matches = grid.match(pair.flip(0), grid.ranges(pair), method.isometries, quantizer)
    symbols = method.read(method.write(Choices.of(matches, quantizer), shape), shape)
    system = method.system(symbols, shape, image.device)
    planes = torch.full_like(pair, 128.0)
    for _ in range(system.passes):
        (planes,) = system.iterate(planes.flip(0), passes=1)
    return _pixels(planes[:1])


@dataclass(frozen=True, eq=False)
class _OtherDictionary(JuliaDictionary):
    other: Dictionary = field(repr=False)

    def _dictionary(self) -> Dictionary:
        return self.other


def _vectors(image: Tensor) -> Tensor:
    return range_blocks(image.float(), BLOCK).reshape(-1, PIXELS)


def _nearest(vectors: Tensor, codebook: Tensor) -> Tensor:
    return torch.addmm(codebook.square().sum(1), vectors, codebook.T, alpha=-2).argmin(1)


def _pixels(planes: Tensor) -> Tensor:
    return planes.round().clamp(0, 255).to(torch.uint8)
