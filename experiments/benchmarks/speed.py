"""Warm coding times beside Pillow's codecs: ``python -m experiments.benchmarks.speed DATA``.

With ``--device``, our images start and end on that device. The peers always run on the CPU.
"""

import io
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import torch
from PIL import AvifImagePlugin, Image
from torch import Tensor
from torchvision.transforms import v2

from experiments.accelerator import named_device, synchronise
from experiments.benchmarks.kodak import data_parser, kodak_paths
from experiments.timing import best_times
from torchfractal import decode, encode, psnr, read_image
from torchfractal.io.pillow import to_pil
from torchfractal.methods import Adaptive
from torchfractal.transforms import FractalCompression

QUALITY, BPP = 70, 1.0
CPU = torch.device("cpu")

Jobs = dict[str, Callable[[], object]]  # the last is the peer


def saved(picture: Image.Image, file_format: str, **options: Any) -> bytes:
    picture.save(file := io.BytesIO(), file_format, **options)
    return file.getvalue()


def opened(data: bytes) -> Image.Image:
    image = Image.open(io.BytesIO(data))
    image.load()
    return image


def matching_quality(image: Tensor, ours: bytes, file_format: str, **options: Any) -> int:
    """The peer's lowest quality whose PSNR is at least that of our file."""
    picture, wanted = to_pil(image.cpu()), psnr(image, decode(ours))

    def reached(quality: int) -> float:
        return psnr(image, opened(saved(picture, file_format, quality=quality, **options)))

    return bisect_left(range(100), wanted, key=reached)


def nearest_rate(image: Tensor, file_at: Callable[[int], bytes]) -> int:
    """The quality whose file comes closest to ``BPP``."""

    @cache
    def excess(quality: int) -> float:
        return 8 * len(file_at(quality)) / image[0].numel() - BPP

    above = 1 + bisect_left(range(1, 100), 0.0, key=excess)
    return min(max(above - 1, 1), above, key=lambda quality: abs(excess(quality)))


def decoding(image: Tensor, file_format: str, **options: Any) -> Jobs:
    ours = encode(image, quality=QUALITY).to_bytes()
    quality = matching_quality(image, ours, file_format, **options)
    theirs = saved(to_pil(image.cpu()), file_format, quality=quality, **options)
    return {
        "decode": lambda: decode(ours, device=image.device),
        "scale=0.5": lambda: decode(ours, 0.5, image.device),
        file_format: lambda: opened(theirs),
    }


def fast_encoding(image: Tensor) -> Jobs:
    def ours() -> bytes:
        return encode(image, Adaptive(effort=1), quality=QUALITY).to_bytes()

    picture, quality = to_pil(image.cpu()), matching_quality(image, ours(), "WEBP")
    return {"encode, effort=1": ours, "WEBP": lambda: saved(picture, "WEBP", quality=quality)}


def encoding_near_a_rate(image: Tensor) -> Jobs:
    def job(file_at: Callable[[int], bytes]) -> Callable[[], bytes]:
        quality = nearest_rate(image, file_at)
        return lambda: file_at(quality)

    picture = to_pil(image.cpu())
    return {
        "encode": job(lambda quality: encode(image, quality=quality).to_bytes()),
        "effort=1": job(lambda quality: encode(image, Adaptive(effort=1), quality=quality).to_bytes()),
        "AVIF": job(lambda quality: saved(picture, "AVIF", quality=quality)),
    }


def augmenting(image: Tensor) -> Jobs:
    ours, theirs, on_cpu = FractalCompression(50), v2.JPEG(50), image.cpu()
    return {"FractalCompression": lambda: ours(image), "v2.JPEG": lambda: theirs(on_cpu)}


def middle(image: Tensor, side: int) -> Tensor:
    top, left = (max(0, length - side) // 2 for length in image.shape[1:])
    return image[:, top : top + side, left : left + side].contiguous()


@contextmanager
def one_thread() -> Iterator[None]:
    before = torch.get_num_threads(), AvifImagePlugin.DEFAULT_MAX_THREADS
    torch.set_num_threads(1)
    AvifImagePlugin.DEFAULT_MAX_THREADS = 1
    try:
        yield
    finally:
        torch.set_num_threads(before[0])
        AvifImagePlugin.DEFAULT_MAX_THREADS = before[1]


def report(title: str, images: Sequence[Jobs], repeats: int, device: torch.device = CPU) -> None:
    """Each job's mean time over the images, and its ratio to the peer's: overall, and for the worst image."""
    times = [best_times(jobs, repeats, lambda: synchronise(device)) for jobs in images]
    *ours, peer = times[0]
    means = {name: sum(image[name] for image in times) / len(times) for name in times[0]}
    print(f"{title}; {peer} takes {1000 * means[peer]:.2f} ms")
    for name in ours:
        ratio, worst = means[name] / means[peer], max(image[name] / image[peer] for image in times)
        print(
            f"  {name:18} {1000 * means[name]:7.2f} ms  {ratio:.2f}× {peer}, at worst {worst:.2f}×",
            flush=True,
        )


def report_all(whole: Sequence[Tensor], repeats: int) -> None:
    """Time every job on these images, on their device."""
    device = whole[0].device
    medium, small = ([middle(image, side) for image in whole] for side in (256, 64))
    print(f"One thread, at quality {QUALITY} and the peer's equal PSNR")
    with one_thread():
        avif = {"file_format": "AVIF", "subsampling": "4:4:4"}
        report("Whole images", [decoding(image, **avif) for image in whole], repeats, device)
        report("256×256", [decoding(image, "WEBP") for image in medium], 4 * repeats, device)
        report("64×64", [decoding(image, **avif) for image in small], 4 * repeats, device)
        report("256×256", [fast_encoding(image) for image in medium], repeats, device)
        report("256×256 at quality 50", [augmenting(image) for image in medium], repeats, device)
    print(f"{torch.get_num_threads()} thread(s), near {BPP:g} bpp, beside AVIF's defaults")
    report("Whole images", [encoding_near_a_rate(image) for image in whole], repeats, device)


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--every", type=int, default=8, help="take every Nth image (default: 8)")
    parser.add_argument("--repeats", type=int, default=5, help="the best of this many runs counts")
    parser.add_argument("--device", default="cpu", help="cuda, cuda:1, mps or simulated (default: cpu)")
    args = parser.parse_args(argv)
    with ExitStack() as stack:
        try:
            device = stack.enter_context(named_device(args.device))
        except ValueError as error:
            parser.error(str(error))
        if device.type != "cpu":
            print(f"torchfractal on {args.device}, its peers on the CPU")
        paths = kodak_paths(args.data)[:: args.every]
        report_all([read_image(path).to(device) for path in paths], args.repeats)


if __name__ == "__main__":
    main()
