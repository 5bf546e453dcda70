"""Predictions, and targets that start from them: ``python -m experiments.benchmarks.prediction DATA``."""

from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean

from torch import Tensor

from experiments.benchmarks.kodak import data_parser, kodak_paths
from experiments.timing import best_times
from torchfractal import decode, encode, predict_psnr, psnr, read_image
from torchfractal.methods import Adaptive

QUALITIES = (20, 45, 70, 90)


def report_errors(images: Sequence[Tensor], method: Adaptive) -> None:
    decibels, sizes, inside, learned = [], [], [], []
    for image in images:
        for quality in QUALITIES:
            found, code = predict_psnr(image, method, quality=quality), encode(image, method, quality=quality)
            real = psnr(image, decode(code.to_bytes()))
            decibels.append(abs(found.psnr - real))
            sizes.append(abs((found.bpp or 0) / code.bpp - 1))
            inside.append(found.interval[0] <= real <= found.interval[1])
            learned.append(found.estimator == "learned")
    print(f"tune={method.tune}: {fmean(learned):.0%} without coding, {fmean(inside):.0%} inside the interval")
    print(f"  PSNR off by {fmean(decibels):.2f} dB, at worst {max(decibels):.2f}")
    print(f"  size off by {fmean(sizes):.1%}, at worst {max(sizes):.1%}", flush=True)


def jobs(image: Tensor, quality: int) -> dict[str, Callable[[], object]]:
    """The targets are those that the quality gives, so that all three encodings end alike."""
    code = encode(image, quality=quality)
    return {
        "encode": partial(encode, image, quality=quality),
        "predict_psnr": partial(predict_psnr, image, quality=quality),
        "bpp=": partial(encode, image, bpp=code.bpp),
        "psnr=": partial(encode, image, psnr=psnr(image, decode(code))),
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--every", type=int, default=1, help="take every Nth image (default: all)")
    parser.add_argument("--only", choices=["errors", "times"], help="default: both")
    args = parser.parse_args(argv)
    images = [read_image(path) for path in kodak_paths(args.data)[:: args.every]]
    if args.only != "times":
        for tune in ("psnr", "perceptual", "models"):
            report_errors(images, Adaptive(tune=tune))
    if args.only != "errors":
        cases = (jobs(image, QUALITIES[number % len(QUALITIES)]) for number, image in enumerate(images[::3]))
        times = [best_times(case, 2) for case in cases]
        for name in list(times[0])[1:]:
            ratios = [seconds[name] / seconds["encode"] for seconds in times]
            print(f"{name:13} takes {fmean(ratios):.2f}× one encoding, at worst {max(ratios):.2f}×")


if __name__ == "__main__":
    main()
