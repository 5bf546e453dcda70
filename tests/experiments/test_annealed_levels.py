import random

import torch

from experiments.baselines.annealed_levels import Levels, anneal, annealed_psnr
from experiments.study import round_trip
from tests.pictures import photo
from torchfractal.fitting.cloud import Cloud
from torchfractal.methods import Jacquin
from torchfractal.models.quantizers import LinearQuantizer


def test_annealing_lowers_the_collage_error():
    cloud = Cloud.of(photo(channels=1).float(), Jacquin(step=4))
    start = Levels(torch.linspace(-2, 2, 4), torch.linspace(-500, 500, 4))
    end = anneal(start, cloud, 300, random.Random(0))
    before, after = (cloud.errors(*levels(cloud.scale, cloud.offset)).mean() for levels in (start, end))
    assert after < before / 2


def test_annealed_levels_decode_better_than_wide_even_ones():
    image = photo(channels=1)
    even = round_trip(image, Jacquin(step=4, quantizer=LinearQuantizer(3, 3, 6, 1824)))
    assert annealed_psnr(image, Jacquin(step=4), (3, 3), 2, 200) > even.psnr + 1
