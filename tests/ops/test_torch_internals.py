"""A name that PyTorch drops costs only its own feature."""

import pkgutil

import pytest
import torch

from tests.hiding import hide, private_names
from tests.pictures import photo
from torchfractal import decode, encode, methods, nn
from torchfractal.ops import torch_internals
from torchfractal.transforms import FractalCompression

NAMES = private_names(torch_internals)


def test_this_torch_has_them_all():
    assert len(NAMES) > 5
    assert all(map(pkgutil.resolve_name, NAMES))


@pytest.mark.parametrize("name", NAMES)
def test_coding_and_training_work_without(name, monkeypatch):
    image, layer = photo(16, 16), nn.FractalCodec(methods.Adaptive(effort=1))

    def results():
        x = (image[None] / 255).requires_grad_()
        (gradient,) = torch.autograd.grad(layer(x).x_hat.sum(), x)
        return decode(encode(image)), FractalCompression(50)(image), gradient

    expected = results()
    hide(monkeypatch, torch_internals, name)
    torch.testing.assert_close(results(), expected)
    if "functorch_transforms_active" not in name:
        gradient = torch.func.grad(lambda x: layer(x).x_hat.sum())(image[None] / 255)
        torch.testing.assert_close(gradient, expected[2])
