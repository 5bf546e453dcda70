import pytest
import torch
import torch.nn.functional as F

from torchfractal.ops.soft import soft_contract, soft_means

KERNEL = torch.outer(*[torch.tensor([1.0, 3, 3, 1]) / 8] * 2)


@pytest.mark.parametrize("size", [2, 4, 8, 32])
def test_contraction_is_a_strided_convolution(size):
    windows = torch.randn(3, 2 * size + 2, 2 * size + 2)
    expected = F.conv2d(windows[:, None], KERNEL[None, None], stride=2)[:, 0]
    assert torch.allclose(soft_contract(windows), expected, atol=1e-5)


def test_means_repeat_the_border():
    plane = torch.randn(5, 6)
    means = soft_means(plane[None], 3)[0]
    for row in range(-3, 8):
        for column in range(-3, 9):
            rows, columns = (torch.arange(at - 1, at + 3) for at in (row, column))
            window = plane[rows.clamp(0, 4)][:, columns.clamp(0, 5)]
            assert abs(means[row + 3, column + 3] - (window * KERNEL).sum()) < 1e-5
