import pytest
import torch
from torch.autograd import gradcheck

from torchfractal import ops


def test_least_squares_agrees_with_a_general_solver():
    ranges, domains = torch.rand(2, 5, 4, 4, dtype=torch.float64)
    design = torch.stack([domains.flatten(1), torch.ones_like(domains).flatten(1)], -1)
    expected = torch.linalg.lstsq(design, ranges.view(5, 16, 1)).solution[..., 0]
    torch.testing.assert_close(torch.stack(ops.least_squares(ranges, domains), 1), expected)


def test_centred_offsets_are_range_means_and_blocks_broadcast():
    ranges, domains = torch.rand(3, 1, 4, 4), torch.rand(5, 4, 4)
    scale, offset = ops.least_squares(ranges, domains, centred=True)
    assert torch.equal(scale, ops.least_squares(ranges, domains)[0])
    assert torch.equal(offset, ranges.mean((2, 3)).expand(3, 5))


@pytest.mark.parametrize("level", [0.0, 77.0, 200.7])
@pytest.mark.parametrize("size", [3, 4, 7])
def test_a_flat_domain_has_scale_zero_and_finite_gradients(level, size):
    ranges, domain = 255 * torch.rand(20, size, size), torch.full((size, size), level, requires_grad=True)
    scale, offset = ops.least_squares(ranges, domain)
    (scale + offset).sum().backward()
    assert not scale.any()
    assert domain.grad.isfinite().all()


@pytest.mark.parametrize("centred", [False, True])
def test_gradients(centred):
    blocks = torch.rand(2, 2, 3, 3, dtype=torch.float64, requires_grad=True)
    assert gradcheck(lambda x: ops.least_squares(*x, centred=centred), blocks)
