"""Wang and Bi 2016, on predicting PSNR: Tables 1 to 4, Figures 5, 6 and 10, and our two estimators."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

from experiments.study import Study, centre, grey, round_trip
from experiments.timing import best_times
from torchfractal import encode
from torchfractal._settings import SEARCHES
from torchfractal.methods import Adaptive, Jacquin, Method
from torchfractal.prediction import Prediction, meets_psnr, observe, predict_psnr
from torchfractal.prediction.coefficients import predictor_for

ESTIMATORS = ("full", "llpace", "sample", "two-pass")  # those of the papers' coders
IMAGES = ("lena", "barbara", "boat", "peppers", "baboon")
CENTRE = 192  # the side of the crops for the slower measurements
MOST_DEVIATION = 0.3  # dB, as a mean over IMAGES; the paper's largest is 0.24
MOST_SEARCHED = 0.75  # by LLPACE, likewise; the paper's largest is 0.67
MOST_FROM_FULL = 0.1  # dB by which searching a part moves the prediction, as a mean
WANTED_SHARE = 0.95  # within 0.5 dB; the paper has 0.92


class Published(NamedTuple):
    decoded: Sequence[float]
    full: Sequence[float]
    llpace: Sequence[float]
    searched: Sequence[float]  # by LLPACE, in percent


# By search and block size. The paper calls the searches Jacquin's, Lai's, He's and Wang's.
PAPER = {
    ("exact", 4): Published(
        (36.67, 29.47, 33.41, 35.95, 26.52),
        (36.43, 29.86, 33.31, 35.79, 26.77),
        (36.53, 29.73, 33.27, 35.75, 26.67),
        (69.73, 49.03, 72.15, 73.32, 69.56),
    ),
    ("exact", 8): Published(
        (30.03, 24.80, 26.97, 29.64, 21.64),
        (29.88, 25.12, 26.74, 29.67, 21.67),
        (29.95, 25.07, 26.78, 29.82, 21.70),
        (52.20, 49.81, 57.72, 57.59, 62.96),
    ),
    ("kick-out", 4): Published(
        (35.77, 28.45, 31.79, 34.51, 25.06),
        (35.62, 28.60, 31.86, 34.38, 25.30),
        (35.73, 28.50, 31.86, 34.38, 25.24),
        (66.23, 45.70, 66.64, 67.98, 64.90),
    ),
    ("kick-out", 8): Published(
        (29.49, 24.50, 26.00, 29.47, 21.53),
        (29.42, 24.49, 25.99, 29.46, 21.39),
        (29.60, 24.54, 26.17, 29.66, 21.44),
        (50.76, 48.44, 55.27, 56.76, 62.09),
    ),
    ("one-norm", 4): Published(
        (35.81, 28.28, 32.50, 35.04, 25.33),
        (35.60, 28.45, 32.43, 34.76, 25.79),
        (35.91, 28.37, 32.49, 34.94, 25.73),
        (66.92, 45.37, 69.15, 70.21, 66.52),
    ),
    ("one-norm", 8): Published(
        (29.53, 24.36, 26.39, 29.49, 21.49),
        (29.45, 24.44, 26.32, 29.38, 21.45),
        (29.83, 24.61, 26.59, 29.63, 21.51),
        (51.69, 48.66, 56.93, 56.62, 62.33),
    ),
    ("correlation", 4): Published(
        (36.16, 28.69, 32.69, 35.16, 25.54),
        (35.87, 28.84, 32.58, 34.98, 26.02),
        (36.04, 28.72, 32.59, 35.03, 25.94),
        (67.83, 46.29, 69.65, 70.57, 67.21),
    ),
    ("correlation", 8): Published(
        (29.47, 24.46, 26.39, 29.24, 21.49),
        (29.36, 24.62, 26.24, 29.34, 21.47),
        (29.75, 24.75, 26.51, 29.59, 21.53),
        (51.54, 49.02, 56.59, 56.45, 62.35),
    ),
}


class Trial(NamedTuple):
    """An image's real PSNR, and each estimator's prediction of it."""

    decoded: float
    by: dict[str, Prediction]

    @classmethod
    def of(cls, image: Tensor, method: Method[Any], estimators: Sequence[str] = ESTIMATORS) -> "Trial":
        predictions = {name: predict_psnr(image, method, name) for name in estimators}
        return cls(round_trip(image, method).psnr, predictions)

    def deviation(self, estimator: str) -> float:
        return abs(self.by[estimator].psnr - self.decoded)

    def covered(self, estimator: str) -> bool:
        low, high = self.by[estimator].interval
        return low <= self.decoded <= high


def run(study: Study) -> None:
    study.say("# Predicting PSNR (Wang and Bi 2016)\n\nAll predictions use the shipped coefficients.")
    classic_tables(study)
    sipi = [grey(path) for path in study.paths("sipi")[:: 3 if study.quick else 1]]
    held_out(study, sipi)
    adaptive(study, sipi[:1] if study.quick else sipi)
    study.figure("figure-5", regression_figure(sipi))
    study.figure("figure-6", llpace_figure(study))
    study.figure("figure-10", early_stop_figure(study.classic("lena")))
    speed(study)


def classic_tables(study: Study) -> None:
    names = IMAGES[:1] if study.quick else IMAGES

    def beside(ours: Sequence[float], theirs: Sequence[float]) -> list[str]:
        theirs = theirs[: len(names)]
        pairs = [*zip(ours, theirs, strict=True), (fmean(ours), fmean(theirs))]
        return [f"{our:.2f} ({their:.2f})" for our, their in pairs]

    trials = {
        (search, block): [
            Trial.of(study.classic(name), Jacquin(block, 2 * block, search=search), ("full", "llpace"))
            for name in names
        ]
        for search, block in PAPER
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
        study.table(title, ["Search", "", *map(str.title, names), "Mean"], rows)
    deviation = max(fmean(t.deviation(name) for t in ours) for ours in trials.values() for name in ours[0].by)
    target = f"every mean deviation is at most {MOST_DEVIATION} dB"
    study.verdict(target, deviation <= MOST_DEVIATION, f"up to {deviation:.2f} dB", abridged=study.quick)
    searched = max(fmean(t.by["llpace"].fraction for t in ours) for ours in trials.values())
    target = f"LLPACE searches at most {MOST_SEARCHED:.0%} of the blocks"
    study.verdict(target, searched <= MOST_SEARCHED, f"up to {searched:.0%}", abridged=study.quick)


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
    for name in ("llpace", "sample"):
        moved = fmean(abs(t.by[name].psnr - t.by["full"].psnr) for t in trials)
        target = f"`{name}` is within {MOST_FROM_FULL} dB of `full`"
        study.verdict(target, moved <= MOST_FROM_FULL, f"{moved:.2f} dB", abridged=study.quick)
    share = fmean(t.deviation("two-pass") <= 0.5 for t in trials)
    worst = max(t.deviation("two-pass") for t in trials)
    target = f"two passes predict {WANTED_SHARE:.0%} of the images within 0.5 dB"
    evidence = f"{share:.0%}, and the worst is {worst:.2f} dB off"
    study.verdict(target, share >= WANTED_SHARE, evidence, abridged=study.quick)


def adaptive(study: Study, images: Sequence[Tensor]) -> None:
    trials = []
    for number, image in enumerate(centre(image, CENTRE) for image in images):
        quality = (20, 50, 75, 90)[number % 4]
        decoded = observe(image, Adaptive(), quality)[1]
        trials.append(Trial(decoded, {"default": predict_psnr(image, quality=quality)}))
    lossy = [trial for trial in trials if math.isfinite(trial.decoded)]
    study.say(
        f"Adaptive, on the centres of {len(images)} of them at qualities from 20 up, less "
        f"{len(images) - len(lossy)} that it codes exactly: mean deviation "
        f"{fmean(t.deviation('default') for t in lossy):.2f} dB, "
        f"{fmean(t.covered('default') for t in lossy):.0%} covered by the interval."
    )


def speed(study: Study) -> None:
    image, method = study.classic("lena256" if study.quick else "lena"), Jacquin(8, 2)
    jobs = {"encode": lambda: encode(image, method), "sample": lambda: predict_psnr(image, method)}
    times = best_times(jobs, repeats=1 if study.quick else 2)
    study.say(
        f"Lena at 8×8, step 2: encoding takes {times['encode']:.2f} s and sampling {times['sample']:.2f} s, "
        f"which is {times['encode'] / times['sample']:.1f} times faster."
    )


@torch.no_grad()
def regression_figure(images: Sequence[Tensor]) -> Figure:
    figure = Figure((10, 4), layout="constrained")
    figure.suptitle("Figure 5: centres of the USC-SIPI images, and the shipped lines")
    decibels, squared = figure.subplots(1, 2)
    for block in (4, 8, 16):
        method = Jacquin(block, 2 * block)
        acer, psnr = torch.tensor(sorted(observe(centre(image, CENTRE), method) for image in images)).T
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
