import pytest
import torch

from tests.pictures import photo
from torchfractal.images.colour import Colour, chroma_angles, turned_basis


def bases(angles):
    return torch.tensor([turned_basis(triple) for triple in angles])


def test_every_basis_is_orthonormal():
    basis = bases(torch.randint(-128, 128, (20, 3)).tolist())
    assert torch.allclose(basis.mT @ basis, torch.eye(3), atol=1e-6)


@pytest.mark.parametrize("channels", [1, 2, 3, 4, 16])
def test_round_trip(channels):
    images = torch.rand(2, channels, 5, 7) * 255
    colour = Colour(bases(chroma_angles(images)), torch.tensor([0.5, 9]), images.mean((2, 3)))
    assert torch.allclose(colour.to_channels(colour.to_planes(images)), images, atol=1e-3)


@pytest.mark.parametrize("tint", [(1, 1, 1), (1, 0, 0), (0.2, 0.9, 0.5), (1, -1, 0), (-0.3, 0.1, -1)])
def test_luma_stays_grey_and_the_first_chroma_axis_takes_all_of_a_tint(tint):
    tint = torch.tensor(tint, dtype=torch.float32)
    basis = bases(chroma_angles(photo(channels=1)[None] * tint[:, None, None]))[0]
    assert torch.allclose(basis[:, 0], torch.tensor(3**-0.5))
    assert (tint @ basis[:, :2]).norm() / tint.norm() > 0.999


@pytest.mark.parametrize("side", [1, 9])
def test_without_detail_the_basis_is_not_turned(side):
    assert chroma_angles(torch.full((1, 3, side, side), 7.0)) == [(0, 0, 0)]
