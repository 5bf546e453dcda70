import math

import pytest
import torch

from torchfractal.ops.dct import dct, inverse_dct


def cosines(size, keep):
    return torch.tensor(
        [
            [((2 if u else 1) / size) ** 0.5 * math.cos(math.pi * u * (x + 0.5) / size) for x in range(size)]
            for u in range(keep)
        ]
    )


@pytest.mark.parametrize(("size", "keep"), [(4, 4), (8, 8), (8, 3), (16, 16), (32, 32), (64, 32)])
def test_matches_the_definition(size, keep):
    blocks, basis = torch.randn(5, size, size), cosines(size, keep)
    spectrum = dct(blocks, keep)
    assert torch.allclose(spectrum, basis @ blocks @ basis.T, atol=1e-4)
    assert torch.allclose(inverse_dct(spectrum, size), basis.T @ spectrum @ basis, atol=1e-4)


@pytest.mark.parametrize("size", [4, 8, 16, 64])
def test_rounding_does_not_depend_on_the_batch(size):
    blocks = torch.randn(70, size, size)
    assert torch.equal(dct(blocks[:1], min(size, 32)), dct(blocks, min(size, 32))[:1])
