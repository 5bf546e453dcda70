import pytest
import torch
from torch.autograd import gradcheck

from tests.ops.obvious import transformed
from torchfractal import ops
from torchfractal.ops.isometries import inverse_isometries


@pytest.mark.parametrize("size", [1, 3, 4])
@pytest.mark.parametrize("count", [1, 3, 8])
def test_isometries_are_flips_and_transposes(size, count):
    blocks = torch.rand(2, size, size)
    expected = torch.stack([transformed(blocks, k) for k in range(count)], 1)
    assert torch.equal(ops.isometries(blocks, count), expected)


def test_each_block_takes_its_own_isometry_and_the_inverse_undoes_it():
    block = torch.rand(3, 3)
    assert torch.equal(ops.apply_isometry(block.expand(8, 3, 3), torch.arange(8)), ops.isometries(block))
    inverses = inverse_isometries(block.flatten(), 3, 8).view(8, 3, 3)
    assert torch.equal(ops.apply_isometry(inverses, torch.arange(8)), block.expand(8, 3, 3))


@pytest.mark.parametrize("isometry", [5, [5], [[5], [5]], [5, 5, 5]])
def test_one_isometry_serves_many_blocks(isometry):
    blocks = torch.rand(2, 3, 4, 4)
    assert torch.equal(ops.apply_isometry(blocks, torch.tensor(isometry)), transformed(blocks, 5))


@pytest.mark.parametrize("count", [0, 9])
def test_impossible_counts(count):
    with pytest.raises(ValueError, match="1 to 8"):
        ops.isometries(torch.rand(2, 2), count)


@pytest.mark.parametrize("op", [ops.isometries, lambda blocks: ops.apply_isometry(blocks, torch.tensor(1))])
def test_oblong_blocks_are_refused(op):
    with pytest.raises(ValueError, match="square"):
        op(torch.rand(4, 2))


def test_gradients():
    blocks = torch.rand(2, 3, 3, dtype=torch.float64, requires_grad=True)
    assert gradcheck(ops.isometries, blocks)
    assert gradcheck(lambda x: ops.apply_isometry(x, torch.tensor([3, 6])), blocks)
