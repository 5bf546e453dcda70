"""File sizes beside other codecs: ``python -m experiments.benchmarks.compression DATA``."""

import csv
import io
import multiprocessing
import time
from collections.abc import Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from itertools import repeat
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from PIL import Image

import torchfractal
from experiments.benchmarks.kodak import data_parser, kodak_paths, peer_curves, read
from torchfractal.comparison.curves import (
    OURS,
    Curve,
    Curves,
    Point,
    bd_rate,
    bd_rates,
    covers,
    frontier,
    psnr_at,
)
from torchfractal.comparison.figures import draw_curves
from torchfractal.comparison.sweeps import HIGHEST_BPP, LOWEST_BPP, our_curve, our_sample
from torchfractal.methods import Adaptive

PARTS = ("luma", "rgb", "fastest", "fractal", "lena", "fiasco", "mars", "vvc", "efforts")
FIASCO_RATES, MARS_RATES = (0.1, 0.5), (0.25, 0.5)
PEERS = Path(__file__).with_name("peers.csv")  # peers.md says how it was measured
# VVC's reference encoder on Kodak, as mean bpp and RGB PSNR, from CompressAI's results/image/kodak/vtm.json.
VVC = [
    Point(0.0482, 26.145), Point(0.1125, 28.493), Point(0.2458, 31.200), Point(0.4905, 34.262),
    Point(0.8748, 37.420), Point(1.4308, 40.424), Point(2.3246, 43.506), Point(3.6326, 46.592),
]  # fmt: skip
VVC_QUALITIES = 8, 11, 15, 20, 35, 50, 65, 81  # from about LOWEST_BPP to HIGHEST_BPP


def trace(path: Path, luma: bool, method: Adaptive) -> Curve:
    curve = our_curve(read(path, luma), method)
    if not (covers(curve, LOWEST_BPP) and covers(curve, HIGHEST_BPP)):
        print(f"  note: {path.name} spans only {curve[0].bpp:.3f} to {curve[-1].bpp:.3f} bpp", flush=True)
    return curve


def at_rate(path: Path, method: Adaptive, bpp: float) -> Point:
    return our_sample(torchfractal.read_image(path), method, bpp=bpp).point


def at_quality(path: Path, quality: int) -> Point:
    return our_sample(torchfractal.read_image(path), Adaptive(), quality=quality).point


def encoding_seconds(path: Path, method: Adaptive) -> float:
    image = torchfractal.read_image(path)
    start = time.perf_counter()
    torchfractal.encode(image, method).to_bytes()
    return time.perf_counter() - start


def beside_peers(pool: Executor, paths: list[Path], luma: bool, method: Adaptive) -> list[Curves]:
    ours = pool.map(trace, paths, repeat(luma), repeat(method))
    theirs = pool.map(peer_curves, paths, repeat(luma))
    return [{OURS: curve, **peers} for curve, peers in zip(ours, theirs, strict=True)]


def report_rates(title: str, images: list[Curves]) -> None:
    print(f"{title}: BD-rate")
    for name, rates in bd_rates(images).items():
        spread = f"{len(rates)} images, {min(rates):+.1f}% to {max(rates):+.1f}%"
        print(f"  against {name:14} {fmean(rates):+6.2f}%  ({spread})", flush=True)


def report_fractal(pool: Executor, paths: list[Path], luma: bool, images: list[Curves]) -> None:
    without = pool.map(trace, paths, repeat(luma), repeat(Adaptive(fractal=False)))
    both = zip(images, without, strict=True)
    pairs: list[Curves] = [{OURS: on[OURS], "fractal=False": off} for on, off in both]
    report_rates(f"Kodak {'luma' if luma else 'RGB'}, fractal terms", pairs)


def report_efforts(pool: Executor, paths: list[Path]) -> None:
    for effort in range(1, 10):
        method = Adaptive(effort=effort)
        images = beside_peers(pool, paths, False, method)
        seconds = fmean(pool.map(encoding_seconds, paths, repeat(method)))
        report_rates(f"RGB, effort {effort}, {seconds:.2f} s an image (default quality, one thread)", images)


def recorded_curves(codec: str) -> dict[str, Curve]:
    """A codec's curve on each classic image, from ``PEERS``."""
    points: dict[str, list[Point]] = {}
    with PEERS.open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            if row["codec"] == codec:
                points.setdefault(row["image"], []).append(Point(float(row["bpp"]), float(row["psnr"])))
    return {name: frontier(found) for name, found in points.items()}


def report_leads(pool: Executor, data: Path, codec: str, method: Adaptive, rates: Sequence[float]) -> None:
    """Our PSNR in a file no larger than the codec's, at ``rates`` and, for FIASCO, its points between."""
    cases = []
    for name, curve in recorded_curves(codec).items():
        if not (path := data / "classic" / f"{name}.png").exists():
            print(f"  note: {path} is missing")
            continue
        between = [p.bpp for p in curve if codec.startswith("fiasco") and rates[0] < p.bpp < rates[-1]]
        for bpp in sorted([*rates, *between]):
            if covers(curve, bpp):
                job = pool.submit(at_rate, path, method, bpp)
                cases.append((name, bpp, psnr_at(curve, bpp), job))
            else:
                print(f"  note: {codec} does not reach {bpp} bpp on {name}")
    if not cases:
        raise SystemExit(f"{data / 'classic'} has none of the images that {PEERS.name} lists for {codec}")
    print(f"{method} against {codec}")
    leads: dict[float, list[float]] = {}
    for name, bpp, theirs, job in cases:
        ours = job.result()
        leads.setdefault(bpp, []).append(lead := ours.psnr - theirs)
        print(
            f"  {name:8} {bpp:.3f} bpp: {theirs:.2f} dB; ours {ours.psnr:.2f} at {ours.bpp:.3f}: {lead:+.2f}"
        )
    for bpp in filter(leads.__contains__, rates):
        print(f"  mean lead at {bpp} bpp: {fmean(leads[bpp]):+.2f} dB")
    every = [lead for found in leads.values() for lead in found]
    print(f"  overall: mean {fmean(every):+.2f} dB, least {min(every):+.2f} dB", flush=True)


def report_vvc(pool: Executor, paths: list[Path]) -> None:
    """Between mean curves, since only that of VVC is published. It holds for all of Kodak."""
    each = (pool.map(at_quality, paths, repeat(quality)) for quality in VVC_QUALITIES)
    ours = frontier(Point(*map(fmean, zip(*points, strict=True))) for points in each)
    print(f"Kodak RGB, mean curves: BD-rate against VVC {bd_rate(ours, frontier(VVC)):+.1f}%")
    for point in ours:
        theirs = np.exp(np.interp(point.psnr, [p.psnr for p in VVC], np.log([p.bpp for p in VVC])))
        print(f"  at {point.bpp:.2f} bpp: {point.bpp / theirs - 1:+.0%}", flush=True)


def save_plot(path: Path, luma: list[Curves], rgb: list[Curves]) -> None:
    plot = Image.open(io.BytesIO(draw_curves({"Kodak luma": luma, "Kodak RGB": rgb}, dpi=120)))
    path.parent.mkdir(parents=True, exist_ok=True)
    # A palette makes the file small enough to keep in a repository.
    plot.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS[:-1], help="default: not efforts")
    parser.add_argument("--plot", type=Path, help="write the luma and RGB curves to this PNG file")
    parser.add_argument("--every", type=int, default=1, help="take every Nth image (default: all)")
    parser.add_argument("--jobs", type=int, help="single-threaded processes (default: one per core)")
    args = parser.parse_args(argv)
    parts = {*args.only, *(("luma", "rgb") if args.plot else ())}
    paths, default = kodak_paths(args.data)[:: args.every], Adaptive()
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(args.jobs, context, torch.set_num_threads, (1,)) as pool:
        if parts & {"luma", "fractal"}:
            report_rates("Kodak luma", luma := beside_peers(pool, paths, True, default))
        if "fractal" in parts:
            report_fractal(pool, paths, True, luma)
        if parts & {"rgb", "fractal"}:
            report_rates("Kodak RGB", rgb := beside_peers(pool, paths, False, default))
        if "fractal" in parts:
            report_fractal(pool, paths, False, rgb)
        if args.plot:
            save_plot(args.plot, luma, rgb)
        if "fastest" in parts:
            report_rates("Kodak RGB, effort 1", beside_peers(pool, paths, False, Adaptive(effort=1)))
        if "lena" in parts:
            lena = pool.submit(at_rate, args.data / "classic" / "lena.png", default, 0.25).result()
            print(f"Lena: {lena.psnr:.2f} dB at {lena.bpp:.4f} bpp")
        if "fiasco" in parts:
            report_leads(pool, args.data, "fiasco-z2", default, FIASCO_RATES)
            report_leads(pool, args.data, "fiasco-z2", Adaptive(residual=False), FIASCO_RATES)
        if "mars" in parts:
            report_leads(pool, args.data, "mars-best", Adaptive(residual=False), MARS_RATES)
        if "vvc" in parts and args.every == 1:
            report_vvc(pool, paths)
        if "efforts" in parts:
            report_efforts(pool, paths[::4])


if __name__ == "__main__":
    main()
