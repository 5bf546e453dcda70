"""What a GPU would be asked to do for a batch: ``python -m experiments.benchmarks.launches DATA``."""

from collections.abc import Sequence

from experiments.accelerator import accelerator, requests
from experiments.benchmarks.batches import crops
from experiments.benchmarks.kodak import data_parser, kodak_paths
from torchfractal import decode, encode, read_image


def report(job: str) -> None:
    print(
        f"{job}: {', '.join(f'{requests[kind]:,} {kind}' for kind in ('launches', 'syncs', 'copies'))}",
        flush=True,
    )
    requests.clear()


def main(argv: Sequence[str] | None = None) -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--count", type=int, default=32, help="images in the batch (default: 32)")
    parser.add_argument("--side", type=int, default=256, help="their height and width (default: 256)")
    args = parser.parse_args(argv)
    images = crops([read_image(path) for path in kodak_paths(args.data)], args.count, args.side)
    print(f"{args.count} RGB images of {args.side}×{args.side}, with the constant tables still to send")
    with accelerator() as device:
        codes = encode(list(images.to(device)))
        report("Encode")
        decode(codes)
        report("Decode")


if __name__ == "__main__":
    main()
