"""Wang 2016, "Fractal Image Coding Based on an Improved Gray-Level Transformation"."""

import time
from functools import cache, partial
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchfractal
from experiments.study import Study
from torchfractal.methods.quadtree import Quadtree


class Point(NamedTuple):
    psnr: float
    bpp: float
    seconds: float  # to encode


# By c, then by threshold.
TABLE_1 = {
    1: {
        20: Point(29.18, 1.04, 49.22),
        30: Point(28.98, 0.95, 45.78),
        40: Point(28.81, 0.89, 41.11),
        50: Point(28.66, 0.85, 38.86),
        60: Point(28.48, 0.81, 36.80),
    },
    3: {
        20: Point(29.59, 1.08, 48.53),
        30: Point(29.36, 0.99, 44.45),
        40: Point(29.14, 0.92, 40.61),
        50: Point(28.86, 0.88, 38.55),
        60: Point(28.64, 0.83, 36.37),
    },
}
WANTED_GAIN = 0.3  # dB of c = 3 over c = 1
PASSES = (2, 4, 8, 12, 16, 32, 64)


def run(study: Study) -> None:
    barbara = study.classic("barbara")
    coded = cache(partial(measure, barbara))
    thresholds = (20, 60) if study.quick else tuple(TABLE_1[1])
    ours = {c: {threshold: coded(threshold, c)[1] for threshold in thresholds} for c in TABLE_1}
    study.table(
        "Table 1: Barbara (the paper's values in brackets)",
        ["Measure", "c", *(f"T = {threshold}" for threshold in thresholds)],
        [
            [label, c, *(f"{ours[c][t][at]:.2f} ({TABLE_1[c][t][at]:.2f})" for t in thresholds)]
            for at, label in enumerate(("dB", "bpp", "Seconds"))
            for c in ours
        ],
    )
    study.figure("figure-5", draw_comparison(ours))

    constants = (1, 2, 3, 5) if study.quick else (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
    sweep = {c: coded(20, c)[1] for c in constants}
    study.table("PSNR against c, T = 20", ["c", "dB", "bpp"], [[f"{c:g}", *p[:2]] for c, p in sweep.items()])
    study.figure("figure-4", draw_sweep(sweep))
    study.say(f"The best c is {max(sweep, key=lambda c: sweep[c].psnr):g}; the paper's is 3.")
    settling(study, barbara, {c: coded(20, c)[0] for c in (1, 3, 5)})

    found, papers, gain = sweep[3], TABLE_1[3][20], sweep[3].psnr - sweep[1].psnr
    for target, holds, evidence in (
        (
            f"{papers.psnr} dB within {papers.bpp} bpp at T = 20, c = 3",
            found.psnr >= papers.psnr and found.bpp <= papers.bpp,
            f"{found.psnr:.2f} dB at {found.bpp:.3f} bpp",
        ),
        (f"{WANTED_GAIN} dB more than c = 1", gain >= WANTED_GAIN, f"{gain:+.2f} dB"),
    ):
        study.verdict(target, holds, evidence)


def measure(image: Tensor, threshold: float, c: float) -> tuple[bytes, Point]:
    start = time.thread_time()
    file = torchfractal.encode(image, Quadtree(threshold, c)).to_bytes()
    seconds = time.thread_time() - start
    return file, Point(
        torchfractal.psnr(image, torchfractal.decode(file)), 8 * len(file) / image.numel(), seconds
    )


def settling(study: Study, image: Tensor, files: dict[int, bytes]) -> None:
    """Maps with c above 1 may expand, so no theorem says that decoding converges."""
    rows = []
    for c, file in files.items():
        for name, start in (("grey", None), ("noise", torch.rand(image.shape))):
            passes = list(torchfractal.decode_passes(file, start=start, passes=PASSES[-1]))
            change = (passes[-1].int() - passes[-2].int()).abs().max().item()
            rows.append([c, name, *(torchfractal.psnr(image, passes[n - 1]) for n in PASSES), change])
    header = ["c", "Start", *map(str, PASSES), "Largest change in the last pass"]
    study.table("Decoding at T = 20: dB by the number of passes", header, rows)


def draw_sweep(sweep: dict[float, Point]) -> Figure:
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(list(sweep), [point.psnr for point in sweep.values()], "o-", label="ours")
    axes.plot(list(TABLE_1), [row[20].psnr for row in TABLE_1.values()], "x", label="paper, Table 1")
    axes.set(title="Figure 4: Barbara, T = 20", xlabel="c", ylabel="PSNR (dB)")
    axes.legend()
    return figure


def draw_comparison(ours: dict[int, dict[int, Point]]) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    by_rate, by_time = figure.subplots(1, 2, sharey=True)
    for source, table, style in (("ours", ours, "o-"), ("paper", TABLE_1, "x--")):
        for (c, row), colour in zip(table.items(), ("C0", "C1"), strict=True):
            psnr, bpp, seconds = zip(*row.values(), strict=True)
            by_rate.plot(bpp, psnr, style, color=colour, label=f"{source}, c = {c}")
            by_time.plot(seconds, psnr, style, color=colour)
    by_rate.set(xlabel="Bits per pixel", ylabel="PSNR (dB)")
    by_time.set(xlabel="Seconds to encode (on different machines)", xscale="log")
    by_rate.legend()
    figure.suptitle("Figure 5: Barbara")
    return figure
