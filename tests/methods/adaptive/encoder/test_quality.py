import pytest
import torch

from tests.pictures import photo
from torchfractal import decode, encode
from torchfractal.images.metrics import psnr
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.encoder.quality import quality_step, step_number
from torchfractal.methods.adaptive.format.steps import COARSEST, step_size

every_method = pytest.mark.parametrize(
    "method", [Adaptive(), Adaptive(effort=1), Adaptive(residual=False)], ids=repr
)


def test_steps_grow_with_their_number_and_shrink_with_quality():
    sizes = torch.tensor([step_size(number) for number in range(COARSEST + 1)])
    assert (sizes.diff() > 0).all()
    assert [step_number(size) for size in sizes[::97].tolist()] == list(range(0, COARSEST + 1, 97))
    assert (torch.tensor([quality_step(quality) for quality in range(1, 101)]).diff() < 0).all()


@every_method
def test_size_and_psnr_rise_with_quality(method, grey):
    codes = [encode(grey, method, quality=quality) for quality in (1, 20, 50, 75, 90, 100)]
    assert (torch.tensor([(code.bpp, psnr(grey, decode(code))) for code in codes]).diff(dim=0) > 0).all()


@every_method
@pytest.mark.parametrize(
    ("channels", "values", "factor", "dtype"),
    [(16, 256, 1, torch.uint8), (3, 2, 255, torch.uint8), (1, 65536, 1, torch.uint16)],
)
def test_top_quality_gives_48_db_on_noise(method, channels, values, factor, dtype):
    image = (torch.randint(values, (channels, 16, 24)) * factor).to(dtype)
    assert psnr(image, decode(encode(image, method, quality=100))) >= 48


@every_method
@pytest.mark.parametrize("quality", [1, 75])
def test_flat_colours_come_back_exactly(method, quality):
    image = torch.tensor([13, 200, 255, 1], dtype=torch.uint8)[:, None, None].expand(-1, 21, 30)
    assert torch.equal(decode(encode(image, method, quality=quality)), image)


@pytest.mark.parametrize("level", [0, 255])
def test_a_uniform_alpha_channel_is_kept(level):
    image = torch.cat([photo(), torch.full((1, 40, 48), level, dtype=torch.uint8)])
    assert (decode(encode(image))[3] == level).all()
