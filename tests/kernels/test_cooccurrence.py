import pytest
import torch

from torchfractal.kernels import cooccurrence as kernels
from torchfractal.ops.dispatch import without_kernels
from torchfractal.ops.texture import cooccurrence


@pytest.mark.parametrize("spread", [0, 1, 8, 200])
@pytest.mark.parametrize("shape", [(2, 2), (0, 8, 8), (3, 20, 8, 8), (5, 3, 7), (2, 40, 40)], ids=str)
def test_counting_agrees_with_sorting(shape, spread):
    blocks = 128 + spread * torch.randn(shape)
    with without_kernels():
        expected = cooccurrence(blocks)
    assert all(map(torch.equal, cooccurrence(blocks), expected))


def test_threads_change_nothing(monkeypatch):
    blocks = 128 + 3 * torch.randn(50, 8, 8)
    expected = cooccurrence(blocks)
    monkeypatch.setattr(kernels, "_BLOCKS_A_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert all(map(torch.equal, cooccurrence(blocks), expected))
