import pytest
import torch
import torch.nn.functional as F

from torchfractal.ops.pyramid import expand, haar_cells, haar_details


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 5), (3, 6, 7)])
def test_expansion_keeps_means(shape):
    means = torch.randn(shape)
    assert torch.allclose(F.avg_pool2d(expand(means), 2), means, atol=1e-6)


def test_expansion_continues_ramps_and_keeps_edges():
    ramp = torch.arange(12.0)[:, None] + 3 * torch.arange(12.0)
    assert torch.allclose(expand(F.avg_pool2d(ramp[None], 2))[0, 2:-2, 2:-2], ramp[2:-2, 2:-2])
    assert expand(torch.tensor([[[0.0, 0, 9, 9]]])).tolist() == [[[0] * 4 + [9] * 4] * 2]


def test_haar_matches_the_definition():
    cells = torch.randn(2, 4, 6)
    a, b, c, d = (cells[:, row::2, column::2] for row in (0, 1) for column in (0, 1))
    details = haar_details(cells)
    assert torch.allclose(details, torch.stack([a - b + c - d, a + b - c - d, a - b - c + d]) / 2, atol=1e-6)
    means = ((a + b + c + d) / 4).repeat_interleave(2, 1).repeat_interleave(2, 2)
    assert torch.allclose(haar_cells(details) + means, cells, atol=1e-6)
