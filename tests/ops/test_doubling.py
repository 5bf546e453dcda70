import pytest
import torch
import torch.nn.functional as F

from tests.pictures import photo
from torchfractal.ops.doubling import doubled


def halved(images):
    return F.interpolate(images, scale_factor=0.5, mode="bicubic", antialias=True)


def discs():
    y, x = torch.meshgrid(torch.arange(96), torch.arange(96), indexing="ij")
    return 60 + 130 * (((x - 45) ** 2 + (y - 50) ** 2).sqrt() / 4).sin().mul(6).tanh().add(1)[None, None] / 2


def test_edges_come_out_closer_than_by_interpolation():
    small = halved(discs())
    interpolated = F.interpolate(small, scale_factor=2, mode="bicubic")
    assert (doubled(small) - discs()).std() < 0.7 * (interpolated - discs()).std()


def test_the_result_reduces_to_the_original():
    small = photo()[None].float()
    interpolated = F.interpolate(small, scale_factor=2, mode="bicubic")
    assert (halved(doubled(small)) - small).std() < 0.4 * (halved(interpolated) - small).std()


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 2, 1, 7), (1, 3, 5, 2), (2, 4, 9, 11), (1, 7, 4, 4)])
def test_a_flat_image_stays_flat(shape):
    large = doubled(torch.full(shape, 77.0))
    assert large.shape == (*shape[:2], 2 * shape[2], 2 * shape[3])
    assert torch.allclose(large, torch.tensor(77.0))


def test_gradients_are_right():
    small = photo(4, 6, channels=1)[None].double().requires_grad_()
    assert torch.autograd.gradcheck(doubled, small, fast_mode=True, atol=1e-4)
