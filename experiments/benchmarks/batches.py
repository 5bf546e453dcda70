"""Small images as one batch against a loop: ``python -m experiments.benchmarks.batches DATA``."""

from collections.abc import Sequence

import torch
from torch import Tensor

from experiments.benchmarks.kodak import data_parser, kodak_paths
from experiments.timing import best_times
from torchfractal import decode, encode, read_image
from torchfractal.methods import Adaptive

TARGET = 3.0


def crops(images: Sequence[Tensor], count: int, side: int) -> Tensor:
    """``[count, C, side, side]`` from seeded places in each of the images in turn."""
    generator = torch.Generator().manual_seed(0)
    pieces = []
    for number in range(count):
        image = images[number % len(images)]
        top, left = (
            int(torch.randint(size - side + 1, (), generator=generator, device="cpu"))
            for size in image.shape[1:]
        )
        pieces.append(image[:, top : top + side, left : left + side])
    return torch.stack(pieces)


def measure(images: Tensor, method: Adaptive, repeats: int) -> None:
    files = [code.to_bytes() for code in encode(list(images), method)]
    equal = sum(
        encode(image, method).to_bytes() == file and torch.equal(decode(file), decoded)
        for image, file, decoded in zip(images, files, decode(files), strict=True)
    )
    print(
        f"{images.shape[1]} channel(s), effort {method.effort}: {equal} of {len(images)} equal coding alone"
    )
    jobs = {
        "encode batch": lambda: [code.to_bytes() for code in encode(list(images), method)],
        "encode loop": lambda: [encode(image, method).to_bytes() for image in images],
        "decode batch": lambda: decode(files),
        "decode loop": lambda: [decode(file) for file in files],
    }
    times = best_times(jobs, repeats)
    for job in ("encode", "decode"):
        batch, loop = times[f"{job} batch"], times[f"{job} loop"]
        print(
            f"  {job} {1000 * batch:6.0f} ms against {1000 * loop:6.0f} ms: {loop / batch:.1f}× "
            f"(target {TARGET:g}×: {'met' if loop >= TARGET * batch else 'missed'})",
            flush=True,
        )


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--count", type=int, default=64, help="images in the batch (default: 64)")
    parser.add_argument("--side", type=int, default=64, help="their height and width (default: 64)")
    parser.add_argument("--repeats", type=int, default=3, help="the best of this many runs counts")
    args = parser.parse_args(argv)
    images = crops([read_image(path) for path in kodak_paths(args.data)], args.count, args.side)
    print(f"{args.count} images of {args.side}×{args.side}; torch has {torch.get_num_threads()} thread(s)")
    for batch in (images, images[:, 1:2].contiguous()):
        for method in (Adaptive(), Adaptive(effort=1)):
            measure(batch, method, args.repeats)


if __name__ == "__main__":
    main()
