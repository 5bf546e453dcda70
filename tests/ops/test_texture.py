import pytest
import torch

from torchfractal.ops.texture import ONE, cooccurrence, texture_feature


def from_matrices(block):
    entropies, peaks, size = [], [], len(block)
    for down, right in ((0, 1), (-1, 1), (1, 0), (1, 1)):
        matrix = torch.zeros(256, 256, dtype=torch.float64)
        for y in range(size):
            for x in range(size):
                if 0 <= y + down < size and x + right < size:
                    matrix[block[y][x], block[y + down][x + right]] += 1
        shares = (matrix + matrix.T) / (2 * matrix.sum())
        shares = shares[shares > 0]
        entropies.append(-(shares * shares.log2()).sum().item())
        peaks.append(shares.max().item())
    return sum(entropies) / 4, max(peaks)


@pytest.mark.parametrize("levels", [1, 2, 7, 256])
@pytest.mark.parametrize("size", [2, 8])
def test_sorting_agrees_with_matrices(levels, size):
    blocks = 255 - torch.randint(levels, (3, size, size))
    found = torch.stack(cooccurrence(blocks.float()), 1) / ONE
    expected = torch.tensor([from_matrices(block) for block in blocks.tolist()])
    assert torch.allclose(found, expected, atol=1e-4)
    assert (texture_feature(blocks.float()) - expected @ torch.tensor([70.0, 30.0])).abs().max() <= 0.501
