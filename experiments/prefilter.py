"""Train a network in front of the layer, for SSIM a bit: ``python -m experiments.prefilter DATA``.

The coder minimises squared error. Through its gradients a small network learns to change an image so that the
same coder keeps more of what SSIM counts. It is trained on ``DATA/train``, and judged on files of Kodak.
"""

from collections.abc import Sequence
from statistics import fmean

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from tqdm import trange

import torchfractal
from experiments.benchmarks.kodak import data_parser, kodak_paths
from experiments.similarity import decibels, ssim
from torchfractal._support.heap import expect_large_blocks
from torchfractal.comparison.curves import Point, bd_rate, frontier
from torchfractal.io.folders import list_images
from torchfractal.methods import Adaptive

QUALITIES = (20, 35, 55, 75)
# The loss is log(1 − SSIM) plus this many times log bpp, which follows the BD-rate of every image alike. Real
# curves have a slope near 1; it is higher since the layer's gradients miss the bits of newly coded blocks.
_RATE_WEIGHT = 1.5
_SIDE, _BATCH, _RATE = 96, 6, 0.02


class Prefilter(nn.Module):
    """Scales the detail of ``[N, 3, H, W]`` in [0, 1], by gains from the local contrast and the quality.

    There are four kinds of detail: fine and coarse, of grey and of colour. At first it changes nothing.
    """

    def __init__(self, features: int = 12) -> None:
        super().__init__()
        last = nn.Conv2d(features, 4, 1)
        for parameter in last.parameters():
            nn.init.zeros_(parameter)
        self.gains = nn.Sequential(
            nn.Conv2d(5, features, 3, padding=1, padding_mode="replicate"), nn.Tanh(), last
        )

    def forward(self, images: Tensor, quality: float) -> Tensor:
        soft = _blurred(images)
        bands = torch.stack([images - soft, soft - _blurred(_blurred(_blurred(soft)))], 1)
        grey = bands.mean(2, keepdim=True)
        details = torch.cat([grey.expand_as(bands), bands - grey], 1)  # [N, 4, 3, H, W]
        energies = F.avg_pool2d(_blurred(details.square().mean(2)), 4, ceil_mode=True)
        contrasts = (energies * 255**2 + 1).log() / 2 - 1
        coarseness = torch.ones_like(energies[:, :1]) * (2 - quality / 50)
        gains = self.gains(torch.cat([contrasts, coarseness - 1], 1)) * coarseness
        gains = F.interpolate(gains, images.shape[2:], mode="bilinear")
        return (images + (gains[:, :, None] * details).sum(1)).clamp(0, 1)


def _blurred(planes: Tensor) -> Tensor:
    """With the weights ``[1, 2, 1] / 4`` each way."""
    padded = F.pad(planes, (1, 1, 1, 1), mode="replicate")
    rows = padded[..., :-2, :] + 2 * padded[..., 1:-1, :] + padded[..., 2:, :]
    return (rows[..., :-2] + 2 * rows[..., 1:-1] + rows[..., 2:]) / 16


def train(images: Sequence[Tensor], steps: int) -> Prefilter:
    """On random crops of uint8 ``[3, H, W]``."""
    network, codec = Prefilter(), torchfractal.nn.FractalCodec(Adaptive(effort=1))
    optimiser = torch.optim.Adam(network.parameters(), _RATE)
    for step in trange(steps, mininterval=20):
        batch = (
            torch.stack([_crop(images[int(number)]) for number in torch.randint(len(images), (_BATCH,))])
            / 255
        )
        codec.quality = quality = torch.empty(()).uniform_(QUALITIES[0], QUALITIES[-1]).item()
        decoded, bpp = codec(network(batch, quality))
        errors = 1 - torch.stack(list(map(ssim, decoded, batch)))
        optimiser.zero_grad()
        ((errors + 0.01).log() + _RATE_WEIGHT * (bpp + 0.05).log()).mean().backward()
        optimiser.param_groups[0]["lr"] = _RATE * (1 - step / steps)
        optimiser.step()
    return network


def _crop(image: Tensor) -> Tensor:
    side = min(_SIDE, *image.shape[1:])
    top, left = (int(torch.randint(length - side + 1, ())) for length in image.shape[1:])
    return image[:, top : top + side, left : left + side]


@torch.no_grad()
def rates(network: Prefilter, image: Tensor, method: Adaptive) -> list[float | None]:
    """The BD-rate of real files with the network against those without it, by SSIM and by PSNR."""
    curves = []
    for filtered in (True, False):
        points = []
        for quality in QUALITIES:
            source = (network(image[None] / 255, quality)[0] * 255).round().byte() if filtered else image
            code = torchfractal.encode(source, method, quality=quality)
            decoded = torchfractal.decode(code.to_bytes())
            scores = decibels(ssim(decoded / 255, image / 255).item()), torchfractal.psnr(image, decoded)
            points.append([Point(code.bpp, score) for score in scores])
        curves.append(map(frontier, zip(*points, strict=True)))
    return list(map(bd_rate, *curves))


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--steps", type=int, default=600, help="of the training (default: 600)")
    parser.add_argument("--every", type=int, default=1, help="judge on every Nth image (default: all)")
    parser.add_argument("--effort", type=int, default=5, help="of the files that are judged (default: 5)")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    expect_large_blocks()
    images = map(torchfractal.read_image, list_images(args.data / "train"))
    network = train([image for image in images if len(image) == 3], args.steps)
    paths = kodak_paths(args.data)[:: args.every]
    found = [rates(network, torchfractal.read_image(path), Adaptive(args.effort)) for path in paths]
    for metric, by_image in zip(("SSIM", "PSNR"), zip(*found, strict=True), strict=True):
        known = [rate for rate in by_image if rate is not None]
        spread = f"{len(known)} images, {min(known):+.1f}% to {max(known):+.1f}%"
        print(f"Size at equal {metric}: {fmean(known):+.1f}% ({spread})")


if __name__ == "__main__":
    main()
