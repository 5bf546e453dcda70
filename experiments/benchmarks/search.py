"""The exhaustive search beside a bare matmul: ``python -m experiments.benchmarks.search DATA``."""

import argparse
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import torchfractal
from experiments.timing import best_times, peak_megabytes
from torchfractal.methods import Jacquin
from torchfractal.models.quantizers import LinearQuantizer, RotatedQuantizer

# Decoded PSNR of Jacquin's coder in Tables 1 and 2 of Wang and Bi (2016), with step = 2 × block.
PUBLISHED = {
    4: {"lena": 36.67, "barbara": 29.47, "boat": 33.41, "peppers": 35.95, "baboon": 26.52},
    8: {"lena": 30.03, "barbara": 24.80, "boat": 26.97, "peppers": 29.64, "baboon": 21.64},
}


def report_speed(image: Tensor) -> None:
    """Time the whole ``encode`` call and a large square float32 matmul, with the present threads."""
    method, side = Jacquin(block=8, step=2), 3072
    grid = method.grid((1, image.shape[1], image.shape[2]))
    triples = grid.range_count * grid.domain_count * 8
    a, b, out = torch.rand(3, side, side)
    times = best_times(
        {"mm": lambda: torch.mm(a, b, out=out), "encode": lambda: torchfractal.encode(image, method)}
    )
    ours, bare = 2 * triples * 64 / times["encode"], 2 * side**3 / times["mm"]
    print(
        f"{torch.get_num_threads()} thread(s): {times['encode']:.2f} s, {ours / 1e9:.0f} GFLOP/s beside "
        f"{bare / 1e9:.0f} for torch.mm, ratio {ours / bare:.2f}; "
        f"{triples / times['encode'] / 1e6:.0f} M triples/s"
    )


def report_quantizers(image: Tensor) -> None:
    """Time the search with the two coarse quantizers inside it, beside the default one."""
    quantizers = {"default": None, "linear": LinearQuantizer(3, 3), "rotated": RotatedQuantizer(3, 3)}
    jobs = {
        name: partial(torchfractal.encode, image, Jacquin(8, 2, quantizer=q))
        for name, q in quantizers.items()
    }
    times = best_times(jobs, repeats=2)
    for name in ("linear", "rotated"):
        print(f"{name} quantizer at 3+3 bits: {times[name] / times['default']:.2f}× the default's time")


def report_quality(folder: Path) -> None:
    for block, published in PUBLISHED.items():
        for name, paper in published.items():
            image = torchfractal.read_image(folder / f"{name}.png")
            data = torchfractal.encode(image, Jacquin(block, 2 * block)).to_bytes()
            ours = torchfractal.psnr(image, torchfractal.decode(data))
            print(f"{block}×{block} {name:8} {ours:.2f} dB, paper {paper:.2f} ({ours - paper:+.2f})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds classic/")
    folder = parser.parse_args().data / "classic"
    image = torchfractal.read_image(folder / "lena.png")
    imported = peak_megabytes()
    torchfractal.encode(image, Jacquin(block=8, step=2))
    print(f"peak memory: {peak_megabytes() - imported:.0f} MB above the import")
    report_quality(folder)
    report_speed(image)
    report_quantizers(image)
    torch.set_num_threads(1)
    report_speed(image)


if __name__ == "__main__":
    main()
