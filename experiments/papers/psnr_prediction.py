"""Wang and Bi 2016, on predicting PSNR: Tables 1 to 4, Figures 5, 6 and 10, and our sampling estimator."""

from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

from experiments.study import Study, grey, round_trip
from experiments.timing import best_times
from torchfractal import encode
from torchfractal.methods import Adaptive, Jacquin, Method
from torchfractal.prediction import Prediction, meets_psnr, observe, predict_psnr
from torchfractal.prediction.coefficients import predictor_for
from torchfractal.prediction.predict import ESTIMATORS

IMAGES = ("lena", "barbara", "boat", "peppers", "baboon")

# The coders of the tables by block size. A search added here needs its rows in ``PAPER``.
SEARCHES: dict[str, Callable[[int], Method[Any]]] = {"Jacquin": lambda block: Jacquin(block, 2 * block)}


class Published(NamedTuple):
    decoded: Sequence[float]
    full: Sequence[float]
    llpace: Sequence[float]
    searched: Sequence[float]  # by LLPACE, in percent


PAPER = {
    ("Jacquin", 4): Published(
        (36.67, 29.47, 33.41, 35.95, 26.52),
        (36.43, 29.86, 33.31, 35.79, 26.77),
        (36.53, 29.73, 33.27, 35.75, 26.67),
        (69.73, 49.03, 72.15, 73.32, 69.56),
    ),
    ("Jacquin", 8): Published(
        (30.03, 24.80, 26.97, 29.64, 21.64),
        (29.88, 25.12, 26.74, 29.67, 21.67),
        (29.95, 25.07, 26.78, 29.82, 21.70),
        (52.20, 49.81, 57.72, 57.59, 62.96),
    ),
}


class Trial(NamedTuple):
    """An image's real PSNR, and each estimator's prediction of it."""

    decoded: float
    by: dict[str, Prediction]

    @classmethod
    def of(cls, image: Tensor, method: Method[Any]) -> "Trial":
        predictions = {name: predict_psnr(image, method, name) for name in ESTIMATORS}
        return cls(round_trip(image, method).psnr, predictions)

    def deviation(self, estimator: str) -> float:
        return abs(self.by[estimator].psnr - self.decoded)

    def covered(self, estimator: str) -> bool:
        low, high = self.by[estimator].interval
        return low <= self.decoded <= high


def run(study: Study) -> None:
    study.say("# Predicting PSNR (Wang and Bi 2016)\n\nAll predictions use the shipped coefficients.")
    classic_tables(study)
    sipi = [grey(path) for path in study.paths("sipi")]
    held_out(study, sipi)
    adaptive(study, sipi)
    study.figure("figure-5", regression_figure(sipi))
    study.figure("figure-6", llpace_figure(study))
    study.figure("figure-10", early_stop_figure(study.classic("lena")))
    speed(study)


def classic_tables(study: Study) -> None:
    def beside(ours: Sequence[float], theirs: Sequence[float]) -> list[str]:
        pairs = [*zip(ours, theirs, strict=True), (fmean(ours), fmean(theirs))]
        return [f"{our:.2f} ({their:.2f})" for our, their in pairs]

    trials = {
        (search, block): [Trial.of(study.classic(name), coder(block)) for name in IMAGES]
        for search, coder in SEARCHES.items()
        for block in (4, 8)
    }
    for number, (estimator, block) in enumerate([("full", 4), ("full", 8), ("llpace", 4), ("llpace", 8)], 1):
        rows = []
        for search in SEARCHES:
            ours, paper = trials[search, block], PAPER[search, block]
            predicted = getattr(paper, estimator)
            deviations = [abs(a - b) for a, b in zip(predicted, paper.decoded, strict=True)]
            lines = {
                "Predicted (dB)": beside([t.by[estimator].psnr for t in ours], predicted),
                "Decoded (dB)": beside([t.decoded for t in ours], paper.decoded),
                "Deviation (dB)": beside([t.deviation(estimator) for t in ours], deviations),
            }
            if estimator == "llpace":
                lines["Searched (%)"] = beside([100 * t.by[estimator].fraction for t in ours], paper.searched)
            rows += [[search, label, *cells] for label, cells in lines.items()]
        title = f"Table {number}: {estimator}, {block}×{block}, with the paper's values in brackets"
        study.table(title, ["Search", "", *map(str.title, IMAGES), "Mean"], rows)


def held_out(study: Study, images: Sequence[Tensor]) -> None:
    trials = [Trial.of(image, Jacquin(8, 16)) for image in images]
    study.table(
        f"{len(images)} USC-SIPI images at 8×8 (the paper has 92% within 0.5 dB)",
        ["Estimator", "Searched (%)", "Deviation (dB)", "Within 0.5 dB (%)", "From full (dB)", "Covered (%)"],
        [
            [
                name,
                100 * fmean(t.by[name].fraction for t in trials),
                fmean(t.deviation(name) for t in trials),
                100 * fmean(t.deviation(name) <= 0.5 for t in trials),
                fmean(abs(t.by[name].psnr - t.by["full"].psnr) for t in trials),
                100 * fmean(t.covered(name) for t in trials),
            ]
            for name in ESTIMATORS
        ],
    )


def adaptive(study: Study, images: Sequence[Tensor]) -> None:
    trials = []
    for number, image in enumerate(map(centre, images)):
        quality = (20, 50, 75, 90)[number % 4]
        decoded = observe(image, Adaptive(), quality)[1]
        trials.append(Trial(decoded, {"full": predict_psnr(image, quality=quality)}))
    study.say(
        "Adaptive, on the centres of the same images at qualities 20 to 90: mean deviation "
        f"{fmean(t.deviation('full') for t in trials):.2f} dB, "
        f"{fmean(t.covered('full') for t in trials):.0%} covered by the interval."
    )


def speed(study: Study) -> None:
    image, method = study.classic("lena256" if study.quick else "lena"), Jacquin(8, 2)
    jobs = {"encode": partial(encode, image, method), "sample": partial(predict_psnr, image, method)}
    times = best_times(jobs, repeats=1 if study.quick else 2)
    study.say(
        f"Lena at 8×8, step 2: encoding takes {times['encode']:.2f} s and sampling {times['sample']:.2f} s, "
        f"which is {times['encode'] / times['sample']:.1f} times faster."
    )


def centre(image: Tensor, side: int = 192) -> Tensor:
    top, left = (max(0, length - side) // 2 for length in image.shape[1:])
    return image[:, top : top + side, left : left + side]


@torch.no_grad()
def regression_figure(images: Sequence[Tensor]) -> Figure:
    figure = Figure((10, 4), layout="constrained")
    figure.suptitle("Figure 5: centres of the USC-SIPI images, and the shipped lines")
    decibels, squared = figure.subplots(1, 2)
    for block in (4, 8, 16):
        method = Jacquin(block, 2 * block)
        acer, psnr = torch.tensor(sorted(observe(centre(image), method) for image in images)).T
        line = predictor_for(method, None, None)(acer)
        decibels.scatter(acer, psnr, 10, label=f"{block}×{block}")
        decibels.plot(acer, line, linewidth=0.8)
        squared.scatter(acer, 255**2 / 10 ** (psnr / 10), 10)
        squared.plot(acer, 255**2 / 10 ** (line / 10), linewidth=0.8)
    decibels.set(xscale="log", xlabel="ACER", ylabel="Decoded PSNR (dB)")
    squared.set(xlabel="ACER", ylabel="Decoded mean squared error")
    decibels.legend()
    return figure


def llpace_figure(study: Study) -> Figure:
    figure = Figure((12, 3.4), layout="constrained")
    figure.suptitle("Figure 6: the share of the collage error found, and its lower limit, at 8×8")
    panels = figure.subplots(1, 4, sharey=True)
    for axes, name in zip(panels, ("lena256", "barbara", "boat", "baboon256"), strict=True):
        search = Jacquin(8, 16).block_search(study.classic(name).float())
        ceilings, order = search.ceilings.sort(descending=True)
        found, ahead = search.errors(order).cumsum(0), ceilings.sum() - ceilings.cumsum(0)
        area = 100 * torch.arange(1, len(order) + 1) / len(order)
        axes.plot(area, 100 * found / found[-1], label="APACE")
        axes.plot(area, 100 * found / (found + ahead), label="LLPACE")
        if name == "lena256":
            points = [72.77, 87.79, 97.03, 30.46, 59.45, 91.43]
            axes.scatter([15.92, 29.03, 58.30] * 2, points, 14, "black", label="the paper's Figure 7")
        axes.set(title=name, xlabel="Area searched (%)")
    panels[0].set_ylabel("%")
    panels[0].legend()
    return figure


def early_stop_figure(lena: Tensor) -> Figure:
    figure = Figure((6, 4), layout="constrained")
    axes, floors = figure.subplots(), range(35, 44)
    searched = [100 * meets_psnr(lena, floor, Jacquin(4, 8)).fraction for floor in floors]
    axes.plot(floors, searched, marker="o", label="ours")
    axes.scatter([35, 36, 41], [69.73, 69.73, 0], 14, "black", label="stated in the paper's text")
    axes.set(title="Figure 10: the early stop, Lena at 4×4", xlabel="PSNR asked (dB)", ylabel="Searched (%)")
    axes.legend()
    return figure
