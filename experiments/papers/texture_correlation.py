"""Wang, Wang and Yun 2011, "An improved fast fractal image compression using spatial texture correlation"."""

import math
import time
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

import torchfractal
from experiments.baselines import no_search
from experiments.study import Outcome, Study, round_trip
from experiments.timing import best_times
from torchfractal.bitstream.fields import bits_for
from torchfractal.comparison.panels import show
from torchfractal.comparison.peers import JPEG_2000
from torchfractal.methods import Method
from torchfractal.methods.correlation import SpatialCorrelation, TextureCorrelation
from torchfractal.methods.correlation.links import MISS
from torchfractal.methods.correlation.method import BASELINE
from torchfractal.methods.correlation.pool import measure
from torchfractal.ops.blocks import domain_blocks, pad_to, range_blocks
from torchfractal.ops.texture import texture_feature

TARGET = "TC, δ = 20"
CODERS: dict[str, Method[Any]] = {
    "baseline": BASELINE,
    "SC": SpatialCorrelation(),
    "TC, δ = 10": TextureCorrelation(delta=10),
    TARGET: TextureCorrelation(delta=20),
}
# The paper's dB, bpp, hit blocks and speed-up, in the order of CODERS.
TABLE_1 = {
    "lena256": [
        (28.03, 0.375, 0, 1),
        (27.70, 0.3052, 560, 2.18),
        (27.29, 0.3253, 428, 7.45),
        (27.28, 0.312, 514, 7.6),
    ],
    "baboon256": [
        (21.13, 0.375, 0, 1),
        (21.10, 0.3696, 138, 1.15),
        (21.08, 0.3735, 112, 2.07),
        (21.07, 0.3712, 127, 2.11),
    ],
}
# The paper's dB without search at 0.8 bpp, and with JPEG 2000 at 0.4 bpp.
TABLE_2 = {"lena256": (25.84, 28.60), "baboon256": (20.46, 22.10)}
MOST_LOSS, LEAST_SAVING, LEAST_SPEED_UP = 0.8, 0.12, 7


class Result(NamedTuple):
    outcome: Outcome
    payload: int  # bytes
    hits: int
    comparisons: int
    seconds: float  # to encode, by the wall clock
    thread_seconds: float  # the same, as this thread's processor time


def run(study: Study) -> None:
    images = {name: study.classic(name) for name in TABLE_1}
    results = {
        name: {label: trial(image, coder, 1 if study.quick else 3) for label, coder in CODERS.items()}
        for name, image in images.items()
    }
    search_table(study, results)
    peer_table(study, images, results)
    study.figure("features", histograms(images))
    study.figure("decoded", pictures(images, results))
    targets(study, images["lena256"], results["lena256"])


def trial(image: Tensor, coder: Method[Any], repeats: int) -> Result:
    shape = 1, image.shape[1], image.shape[2]
    outcome, batch = round_trip(image, coder), image[None].float()
    if isinstance(coder, SpatialCorrelation | TextureCorrelation):
        symbols, comparisons = coder.match_and_count(batch)
        hits, payload = int((symbols.link != MISS).sum()), coder.write(symbols, shape)[0]
    else:
        grid = BASELINE.grid(shape)
        hits, comparisons = 0, grid.range_count * grid.domain_count
        payload = coder.write(coder.choose(batch), shape)[0]
    start = time.thread_time()
    seconds = best_times({"encode": lambda: torchfractal.encode(image, coder)}, repeats)["encode"]
    return Result(outcome, len(payload), hits, comparisons, seconds, (time.thread_time() - start) / repeats)


def search_table(study: Study, results: dict[str, dict[str, Result]]) -> None:
    rows = []
    for name, found in results.items():
        for (label, ours), (psnr, bpp, hits, speed_up) in zip(found.items(), TABLE_1[name], strict=True):
            code = ours.outcome.code
            rows.append(
                [
                    name,
                    label,
                    f"{ours.outcome.psnr:.2f} ({psnr:.2f})",
                    f"{8 * ours.payload / math.prod(code.shape):.4f} ({bpp:.4f})",
                    len(code.to_bytes()),
                    f"{ours.hits} ({hits})",
                    f"{found['baseline'].comparisons / ours.comparisons:.2f} ({speed_up:.2f})",
                    f"{ours.seconds:.3f}",
                    f"{ours.thread_seconds:.3f}",
                ]
            )
    study.table(
        "Table 1 (the paper's in brackets; its speed-up is in time, ours in comparisons)",
        ["Image", "Method", "dB", "Payload bpp", "File bytes", "Hits", "Speed-up", "Wall s", "Thread s"],
        rows,
    )


def peer_table(study: Study, images: dict[str, Tensor], results: dict[str, dict[str, Result]]) -> None:
    rows = []
    for name, image in images.items():
        unsearched, wavelet = TABLE_2[name]
        coarse, fine = no_search.encode(image, 8, 2), no_search.encode(image, 4, 5)
        jpeg = JPEG_2000.encode(Image.fromarray(image[0].numpy()), 0.4)
        from_jpeg = torch.from_numpy(np.array(JPEG_2000.decode(jpeg, "L")))[None]
        ours, (psnr, bpp, _, _) = results[name][TARGET].outcome, TABLE_1[name][-1]
        for label, data, decoded, paper in (
            ("no search, 8×8, 2 + 8 bits", coarse, no_search.decode(coarse), "not given"),
            ("no search, 4×4, 5 + 8 bits", fine, no_search.decode(fine), f"{unsearched:.2f} at 0.8"),
            ("JPEG 2000", jpeg, from_jpeg, f"{wavelet:.2f} at 0.4"),
            (TARGET, ours.code.to_bytes(), ours.decoded, f"{psnr:.2f} at {bpp}"),
        ):
            rate = 8 * len(data) / image.numel()
            rows.append([name, label, f"{torchfractal.psnr(image, decoded):.2f} at {rate:.3f}", paper])
    study.table("Table 2: dB at bpp, of whole files", ["Image", "Method", "Ours", "Paper"], rows)


def histograms(images: dict[str, Tensor]) -> Figure:
    """Figure 3: the texture features of ranges and of domains."""
    figure = Figure((9, 3.2), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        plane = pad_to(image.float(), *BASELINE.canvas((1, image.shape[1], image.shape[2])))
        for label, blocks in (
            ("ranges", range_blocks(plane, BASELINE.block)),
            ("domains", domain_blocks(plane, BASELINE.block, BASELINE.step)),
        ):
            features = measure(blocks, texture_feature)[0].numpy()
            axes.hist(features, range(30, 485, 5), density=True, histtype="step", label=label)
        axes.set(title=name, xlabel="texture feature", ylabel="density")
        axes.legend(loc="upper left")
    return figure


def pictures(images: dict[str, Tensor], results: dict[str, dict[str, Result]]) -> Figure:
    """Figures 4 and 5: the originals, and what each coder makes of them."""
    figure = Figure((11, 6.4), layout="constrained")
    for row, (name, image) in zip(figure.subplots(len(images), 4), images.items(), strict=True):
        show(row[0], image, name, "original")
        for axes, label in zip(row[1:], ("baseline", "SC", TARGET), strict=True):
            outcome = results[name][label].outcome
            show(axes, outcome.decoded, label, f"{outcome.psnr:.2f} dB, {outcome.code.bpp:.3f} bpp")
    return figure


def targets(study: Study, image: Tensor, results: dict[str, Result]) -> None:
    baseline, ours = results["baseline"], results[TARGET]
    loss = baseline.outcome.psnr - ours.outcome.psnr
    saving = 1 - ours.outcome.code.bpp / baseline.outcome.code.bpp
    speed_up = baseline.comparisons / ours.comparisons
    grid = BASELINE.grid((1, image.shape[1], image.shape[2]))
    bits = ours.hits * (1 + 4 + 2 + 8) + (grid.range_count - ours.hits) * (
        1 + bits_for(grid.domain_count) + 2 + 8
    )
    for target, holds, evidence in (
        (f"within {MOST_LOSS} dB of the baseline", loss <= MOST_LOSS, f"{loss:.2f} dB below"),
        (f"at least {LEAST_SAVING:.0%} fewer bits", saving >= LEAST_SAVING, f"{saving:.1%}, in whole files"),
        (
            f"{LEAST_SPEED_UP}× fewer comparisons",
            speed_up >= LEAST_SPEED_UP,
            f"{ours.comparisons:,} against {baseline.comparisons:,}",
        ),
        (
            "a payload as in equation 11",
            ours.payload == math.ceil(bits / 8),
            f"{ours.payload} bytes for {bits} bits",
        ),
    ):
        study.verdict(f"on lena256, {target}", holds, evidence)
    share = ours.seconds / baseline.seconds
    study.say(
        f"Texture correlation takes {share:.2f}× the exhaustive search's wall time. It saves more on larger "
        "images, which `experiments.benchmarks.correlation` times."
    )
