import pytest
import torch
import torch.nn.functional as F
from torch.autograd import gradcheck

from torchfractal import ops
from torchfractal.ops.blocks import pad_to
from torchfractal.ops.resample import resize


@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_range_blocks_are_slices_and_join_again(size):
    planes = torch.rand(2, 12, 18)
    blocks = ops.range_blocks(planes, size)
    assert blocks.shape == (2, 12 // size, 18 // size, size, size)
    assert torch.equal(blocks[:, 1, 2], planes[:, size : 2 * size, 2 * size : 3 * size])
    assert torch.equal(ops.join_blocks(blocks), planes)


@pytest.mark.parametrize(("size", "step"), [(1, 1), (2, 3), (3, 1), (4, 2), (5, 50)])
def test_domain_blocks_are_pooled_slices(size, step):
    planes, side = torch.rand(2, 11, 15), 2 * size
    rows = [
        torch.stack(
            [F.avg_pool2d(planes[:, y : y + side, x : x + side], 2) for x in range(0, 16 - side, step)]
        )
        for y in range(0, 12 - side, step)
    ]
    torch.testing.assert_close(ops.domain_blocks(planes, size, step), torch.stack(rows).movedim(2, 0))


def test_contract_is_average_pooling():
    planes = torch.rand(2, 6, 8)
    torch.testing.assert_close(ops.contract(planes), F.avg_pool2d(planes, 2))


@pytest.mark.parametrize("op", [ops.contract, lambda planes: ops.domain_blocks(planes, 2, 2)])
def test_integer_planes_are_refused(op):
    with pytest.raises(TypeError, match="float"):
        op(torch.full((8, 8), 200, dtype=torch.uint8))


def test_pad_to_crops_and_repeats_the_border():
    assert pad_to(torch.arange(6.0).view(1, 3, 2), 2, 4).tolist() == [[[0, 1, 1, 1], [2, 3, 3, 3]]]


def test_resize_averages_whole_factors_and_keeps_flat_planes_flat():
    planes = torch.rand(2, 6, 8)
    torch.testing.assert_close(resize(planes, 3, 4), ops.contract(planes))
    for size in [(5, 5), (13, 3), (12, 16)]:
        torch.testing.assert_close(resize(torch.ones(1, 6, 8), *size), torch.ones(1, *size))


@pytest.mark.parametrize(
    ("op", "message"),
    [
        (lambda planes: ops.range_blocks(planes, 4), "do not tile"),
        (lambda planes: ops.range_blocks(planes, 0), "do not tile"),
        (lambda planes: ops.domain_blocks(planes, 4, 1), "does not fit"),
        (lambda planes: ops.domain_blocks(planes, 2, 0), "at least 1"),
        (lambda planes: ops.domain_blocks(planes, 0, 1), "at least 1"),
        (ops.contract, "even"),
    ],
)
def test_impossible_geometry(op, message):
    with pytest.raises(ValueError, match=message):
        op(torch.rand(6, 9))


@pytest.mark.parametrize(
    "op", [ops.contract, lambda x: ops.range_blocks(x, 2), lambda x: ops.domain_blocks(x, 2, 1)]
)
def test_gradients(op):
    assert gradcheck(op, torch.rand(4, 6, dtype=torch.float64, requires_grad=True))
