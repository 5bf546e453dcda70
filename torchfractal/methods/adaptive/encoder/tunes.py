"""What each ``tune`` keeps: how errors are weighed, and how they are traded for bits."""

from collections.abc import Mapping
from typing import NamedTuple

from torchfractal.methods.adaptive.encoder.efforts import EFFORTS, MODELS_EFFORTS, Effort
from torchfractal.methods.adaptive.format.tools import GAIN_UNIT, WEIGHT_UNIT, Weights


class Tradeoff(NamedTuple):
    """How squared error is traded for bits."""

    lagrangian: float  # λ: the squared steps that one bit is worth
    rounding: float  # added to a magnitude before it is rounded down, which gives a dead zone


class DecodingTime(NamedTuple):
    """What the time to decode one more of each is worth, in bits."""

    coefficient: float = 0
    split: float = 0
    map: float = 0  # from the pool


class Masking(NamedTuple):
    """Busy and bright places hide more error, so a step grows as a power of variance and of brightness."""

    luma: float  # the power of the variance, for luma's step
    chroma: float  # and for chroma's
    brightness: float
    variance_floor: float  # added to the variance, which keeps the step from vanishing
    calm: float  # an edge beside a calm place hides little, so this share comes from the calmest place nearby
    typical_variance: float = 100
    colour: float = 0  # the power of chroma's own variance, for its step
    # Networks attend to objects, so the step shrinks with the contrast of the shapes around a place, as these
    # powers of the variance of the means nearby: luma's for luma's step, and chroma's for both steps.
    luma_saliency: float = 0
    colour_saliency: float = 0
    image: float = 0  # the power of the whole image's variance, a geometric mean, for the file's step


class Sharpening(NamedTuple):
    """An unsharp mask before quantization, which makes up for the contrast that the dead zone takes."""

    side: int  # of the box whose mean is subtracted
    amount: float
    limit: float  # in steps, so that it vanishes as they get fine


class Tune(NamedTuple):
    tradeoff: Tradeoff
    step: float = 1  # against the step that the PSNR tune takes at the same quality
    weights: Weights | None = None
    masking: Masking | None = None
    filtered: bool = True  # whether files use the restoration filter
    decoding_time: DecodingTime = DecodingTime()
    efforts: Mapping[int, Effort] = EFFORTS
    sharpening: tuple[Sharpening, Sharpening] | None = None  # of luma and of chroma
    rates: str | None = None  # the name of its own tables in the rate model, if it has any


def _weights(luma_slope: float, chroma_slope: float, chroma_gain: float) -> Weights:
    slopes = round(luma_slope * WEIGHT_UNIT), round(chroma_slope * WEIGHT_UNIT)
    return Weights(*slopes, round(chroma_gain * GAIN_UNIT))


TUNES = {
    # Tuned on the training images; a fifth either way costs under 0.4% in size.
    "psnr": Tune(Tradeoff(0.105, 0.38)),
    # Chosen on the training images. It drops fewer faint coefficients, which are what texture is made of, and
    # its step makes a quality give about the size that it has under "psnr". SSIMULACRA 2 and MS-SSIM would
    # take a steeper luma slope and no regard for calm places, for 2% of the size, but eyes and hair then look
    # soft.
    "perceptual": Tune(Tradeoff(0.09, 0.42), 0.75, _weights(2.75, 9, 1), Masking(0.19, 0.09, 0.1, 20, 0.4)),
    # Chosen by regression over random settings, scored by the features of ResNet-18 and DINOv2-S on fitting
    # images of the size that people train on, most of which had been JPEG files. Networks mind faint texture
    # and coarse colour, and not block edges, so λ is small and the filter is off. The step gives the default
    # quality about the ResNet features of JPEG at 90. Charging maps for their time to decode costs 1% in
    # size, and saves a seventh of that time. A higher power for the whole image would save under 1% more,
    # and make the busiest images worse.
    "models": Tune(
        Tradeoff(0.03, 0.44),
        1.05,
        _weights(2.25, 16, 0.46),
        Masking(0.3, 0, 0, 4, 0.24, 150, colour=0.1, luma_saliency=0.065, colour_saliency=0.09, image=0.24),
        filtered=False,
        decoding_time=DecodingTime(coefficient=0.1, split=20, map=27),
        efforts=MODELS_EFFORTS,
        sharpening=(Sharpening(3, 0.11, 0.06), Sharpening(7, 0.26, 0.4)),
        rates="models",
    ),
}
