import math
from collections import Counter

import pytest
import torch

from tests.pictures import photo
from torchfractal import encode
from torchfractal.fitting.usage import QuantizerUsage, quantizer_usage
from torchfractal.methods import Jacquin
from torchfractal.models.quantizers import MeanScaleQuantizer, RotatedQuantizer


@pytest.mark.parametrize("quantizer", [MeanScaleQuantizer(16, 16), RotatedQuantizer(2, 3)])
def test_usage_matches_counting_by_hand(quantizer, device):
    method = Jacquin(quantizer=quantizer)
    choices = method.choose(photo()[None].float().to(device))
    counts = Counter(zip(choices.scale[0].tolist(), choices.offset[0].tolist(), strict=True))
    shares = [count / counts.total() for count in counts.values()]
    usage = quantizer_usage(encode(photo(), method, device=device))
    assert usage.levels == len(counts)
    assert usage.entropy == pytest.approx(-sum(share * math.log2(share) for share in shares))


def test_a_flat_image_takes_one_level():
    assert quantizer_usage(encode(torch.full((16, 16), 0.5), "jacquin")) == QuantizerUsage(1, 0.0)


def test_other_codes_are_refused():
    with pytest.raises(ValueError, match="not adaptive"):
        quantizer_usage(encode(photo()))
    with pytest.raises(TypeError, match="FractalCode"):
        quantizer_usage(b"bytes")
