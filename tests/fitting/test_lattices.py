import pytest
import torch

from torchfractal import decode, encode
from torchfractal.fitting.lattices import flat_gaps, make_regular, regular_neighbours
from torchfractal.methods import Jacquin
from torchfractal.models.quantizers import RotatedQuantizer


def test_a_gap_is_an_error_that_no_domain_mends(device):
    quantizer = RotatedQuantizer(3, 3, 0.7, 188, 0.0062)
    gap, grey = flat_gaps(quantizer).max(0)
    image = torch.full((1, 16, 48), int(grey), dtype=torch.uint8, device=device)
    image[..., 16:32], image[..., 32:] = 0, 255
    decoded = decode(encode(image, Jacquin(quantizer=quantizer)), start=image, passes=1)
    assert gap > 10
    assert (decoded[..., :16].float() - int(grey)).abs().mean().item() == pytest.approx(gap.item(), abs=0.6)


@pytest.mark.parametrize("bits", [2, 3])
def test_the_papers_quantizer_is_regular(bits):
    papers, moved = RotatedQuantizer(bits, bits), RotatedQuantizer(bits, bits)
    make_regular(moved, shear=2)
    torch.testing.assert_close(moved.state_dict(), papers.state_dict())
    assert flat_gaps(papers).max() < 0.5


@pytest.mark.parametrize("bits", [(3, 3), (4, 2), (4, 4)])
def test_regular_lattices_have_no_gaps_and_no_scale_near_zero(bits, device):
    for lattice, shear in regular_neighbours(RotatedQuantizer(*bits, 1.6, 390, 0.005).to(device)):
        lattice.log_extent.data += torch.tensor([-0.1, 0.1], device=device)
        make_regular(lattice, shear)
        step = 2 * lattice.log_extent[0].exp() / lattice.sizes[0]
        phases = lattice.lattice(device)[0] / step % 1
        torch.testing.assert_close(phases, torch.full_like(phases, 0.5), atol=0.01, rtol=0)
        assert flat_gaps(lattice).max() < 0.5
