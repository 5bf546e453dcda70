import pytest
import torch

from tests.pictures import photo
from torchfractal import decode, encode, methods


@pytest.mark.parametrize("channels", [1, 3])
def test_a_batch_equals_coding_alone_even_before_rounding(channels):
    method, images = methods.Adaptive(effort=1), [photo(64, 64, channels, seed) for seed in range(4)]
    files = [code.to_bytes() for code in encode(images, method, quality=40)]
    for image, file, decoded in zip(images, files, decode(files, dtype=torch.float32), strict=True):
        assert encode(image, method, quality=40).to_bytes() == file
        assert torch.equal(decode(file, dtype=torch.float32), decoded)
