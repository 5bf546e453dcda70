import math
import re
from types import SimpleNamespace

import pytest
import torch
from PIL import Image

import torchfractal
from tests.pictures import photo, portrait
from torchfractal.images.metrics import psnr
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.encoder import fractal, lossy, rate_control
from torchfractal.methods.adaptive.encoder.quality import quality_step
from torchfractal.methods.adaptive.format import payload
from torchfractal.methods.adaptive.format.steps import PER_OCTAVE
from torchfractal.methods.target import Target

FAST = Adaptive(effort=1)
IMAGES = {
    "grey": photo(64, 64, channels=1),
    "float": photo(70, 90) / 255,
    "16-bit": (photo(64, 80, channels=1).int() * 257).to(torch.uint16),
}


def fidelity(image, code):
    return psnr(image, torchfractal.decode(code))


@pytest.mark.parametrize("image", IMAGES.values(), ids=IMAGES)
def test_targets_are_met_closely(image):
    assert 0.97 <= torchfractal.encode(image, FAST, bpp=1).bpp <= 1
    assert 36 <= fidelity(image, torchfractal.encode(image, FAST, psnr=36)) <= 36.2


def test_the_profile_counts_towards_the_size():
    image = Image.fromarray(photo(64, 64).permute(1, 2, 0).numpy())
    image.info["icc_profile"] = bytes(range(256))
    code = torchfractal.encode(image, FAST, bpp=1.5)
    assert code.icc_profile == bytes(range(256))
    assert 0.97 * 768 <= len(code.to_bytes()) <= 768


def test_a_size_is_used_where_a_repeating_texture_would_make_it_jump():
    image = portrait()[:, 60:92, 70:102].repeat(1, 3, 4)
    assert 0.97 * 0.5 <= torchfractal.encode(image, FAST, bpp=0.5).bpp <= 0.5


def test_an_impossible_size_names_one_that_works(grey):
    with pytest.raises(ValueError, match="cannot be met") as error:
        torchfractal.encode(grey, FAST, bpp=0.001)
    least = float(re.findall(r"bpp=([\d.]+)", str(error.value))[-1])
    assert torchfractal.encode(grey, FAST, bpp=least).bpp == pytest.approx(least, abs=1e-5)


def test_an_impossible_size_names_a_colour_profile_as_a_cause():
    image = Image.new("RGB", (16, 16))
    image.info["icc_profile"] = bytes(range(256))
    with pytest.raises(ValueError, match="and its colour profile"):
        torchfractal.encode(image, FAST, bpp=2)


def test_an_impossible_psnr_names_one_that_works():
    image = torch.rand(1, 16, 16)
    with pytest.raises(ValueError, match="cannot be met") as error:
        torchfractal.encode(image, FAST, psnr=150)
    most = float(re.findall(r"psnr=([\d.]+)", str(error.value))[-1])
    assert fidelity(image, torchfractal.encode(image, FAST, psnr=most)) >= most


def test_the_lossless_file_meets_any_psnr_of_floats_that_round_to_levels():
    levels = torch.randint(256, (3, 16, 16), dtype=torch.uint8)
    assert torch.equal(torchfractal.decode(torchfractal.encode(levels * (1 / 255), psnr=200)), levels)


def test_nearby_trials_share_a_search(grey, monkeypatch):
    searches, search = [], fractal.search
    monkeypatch.setattr(fractal, "search", lambda *args: searches.append(1) or search(*args))
    encoder, step = FAST.encoder(grey.float()[None], [None], trials=True), quality_step(50)
    encoder.at(step)
    first = len(searches)
    encoder.at(step + 300)
    assert len(searches) == first > 0


@pytest.mark.parametrize("tune", ["psnr", "perceptual"])
@pytest.mark.parametrize("target", [{"bpp": 0.4}, {"bpp": 2.5}, {"psnr": 30}, {"psnr": 42}], ids=str)
def test_a_photograph_is_planned_once_and_written_only_where_needed(target, tune, monkeypatch):
    calls = []
    for owner, name in ((lossy, "encode"), (payload, "write")):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args, real=real: calls.append(real.__name__) or real(*args))
    torchfractal.encode(portrait(), Adaptive(tune=tune), **target)
    assert calls.count("encode") == 1
    assert calls.count("write") <= (1 if "psnr" in target else 4)


@pytest.mark.parametrize("ceiling", [0.05, 0.3, 1, 6])
@pytest.mark.parametrize(("forecast_error", "most_trials"), [(1, 1), (1.1, 2), (5, 3)])
def test_a_smooth_curve_takes_few_trials(ceiling, forecast_error, most_trials):
    tried = []

    def bpp(step):
        return math.exp(-0.6 * (step / PER_OCTAVE - 15))

    probe = rate_control.Probe(
        lambda step: tried.append(step) or SimpleNamespace(bpp=bpp(step)),
        lambda step: SimpleNamespace(bpp=forecast_error * bpp(step)),
        0,
    )
    assert 0.97 * ceiling <= rate_control.nearest(Target(bpp=ceiling), probe).bpp <= ceiling
    assert len(tried) <= most_trials


@pytest.mark.parametrize(
    "given", [{"quality": 0}, {"quality": 101}, {"bpp": 0}, {"psnr": math.nan}, {"bpp": 1, "psnr": 30}]
)
def test_bad_targets_are_named(given, grey):
    with pytest.raises(ValueError, match=next(iter(given))):
        torchfractal.encode(grey, **given)
