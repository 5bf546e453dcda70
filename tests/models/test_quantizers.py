import pytest
import torch

from torchfractal import FormatError
from torchfractal.bitstream.fields import Reader
from torchfractal.models.quantizers import (
    LinearQuantizer,
    MeanScaleQuantizer,
    RotatedQuantizer,
    read_quantizer,
)

KINDS = [MeanScaleQuantizer, LinearQuantizer, RotatedQuantizer]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bits", [(1, 1), (3, 5), (12, 2), (4, 12)])
def test_levels_keep_their_indices_and_survive_the_file(kind, bits):
    quantizer = kind(*bits)
    for parameter in quantizer.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    indices = torch.cartesian_prod(*map(torch.arange, quantizer.sizes)).unbind(1)
    levels = quantizer.levels(*indices)
    assert all(map(torch.equal, quantizer.indices(*levels), indices))
    assert all(map(torch.equal, read_quantizer(Reader(quantizer.to_bytes())).levels(*indices), levels))


@pytest.mark.parametrize("kind", KINDS)
def test_pairs_go_to_the_nearest_level(kind):
    quantizer = kind(2, 3).double()
    pairs = torch.randn(200, 2, dtype=torch.float64) * torch.tensor([2, 300])
    levels = torch.stack(
        quantizer.levels(*torch.cartesian_prod(torch.arange(4.0), torch.arange(8.0)).double().T), 1
    )
    nearest = (pairs[:, None] - levels).square().sum(2).argmin(1)
    torch.testing.assert_close(torch.stack(quantizer(*pairs.T), 1), levels[nearest])


def test_default_levels():
    assert MeanScaleQuantizer(2).lattice("cpu")[0].tolist() == [-0.5, 0, 0.5, 1]
    scale, offset = LinearQuantizer(1, 1).lattice("cpu")
    assert scale.tolist() + offset.tolist() == pytest.approx([-1, -1, 1, 1, -256, 256, -256, 256])


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_pass_through_the_rounding(kind):
    quantizer, pair = kind(4, 5), torch.tensor([0.3, 90.0], requires_grad=True)
    sum(quantizer(*pair)).backward()
    assert pair.grad.tolist() == pytest.approx([1, 1], abs=1e-3)
    assert all(parameter.grad.isfinite().all() for parameter in quantizer.parameters())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("arguments", [(0, 5), (5, 17), (5, 5, 0.0), (5, 5, float("nan")), (5, 5, 1.0, 1e9)])
def test_impossible_settings(kind, arguments):
    with pytest.raises(ValueError, match="must be from"):
        kind(*arguments)


@pytest.mark.parametrize("value", [float("nan"), 30.0])
def test_a_diverged_quantizer_is_not_written(value):
    quantizer = RotatedQuantizer(3, 3)
    quantizer.log_extent.data[0] = value
    with pytest.raises(ValueError, match="lower rate"):
        quantizer.to_bytes()


def test_unknown_kind():
    with pytest.raises(FormatError, match="unknown quantizer 200"):
        read_quantizer(Reader(bytes([200, 0])))


def test_an_ordinary_optimiser_learns_the_rotation():
    generator = torch.Generator().manual_seed(0)
    scale, noise = torch.randn(2, 2000, generator=generator)
    offset = 128 - 128 * scale + 20 * noise
    quantizer = RotatedQuantizer(3, 3, angle=0.0)
    optimiser = torch.optim.Adam(quantizer.parameters(), 0.03)
    for _ in range(150):
        p, q = quantizer(scale, offset)
        optimiser.zero_grad()
        # The collage error of a mid-grey domain whose standard deviation is 40.
        ((128 * (p - scale) + q - offset).square() + (40 * (p - scale)).square()).mean().backward()
        optimiser.step()
    assert quantizer.angle.item() == pytest.approx(1 / 128, rel=0.15)
