import pytest
import torch

from torchfractal.images.picture import Picture
from torchfractal.io.reduction import reduced


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16])
def test_blending_a_mask_of_many_classes_gives_a_warning(dtype):
    mask = (2 * torch.arange(100)).view(1, 10, 10).repeat_interleave(8, 1).repeat_interleave(8, 2)
    with pytest.warns(UserWarning, match="class numbers"):
        reduced(Picture(mask.to(dtype), raw=True), 50, lossless=True)
