"""What is saved by the source's JPEG quality: ``python -m experiments.benchmarks.savings DATA``."""

import io
from collections.abc import Sequence

from PIL import Image

from experiments.benchmarks.kodak import data_parser, images_in
from torchfractal import encode
from torchfractal.comparison.peers import JPEG

QUALITIES = 95, 85, 75, 50
SHORT_SIDES = None, 320, 256


def report(name: str, files: list[bytes]) -> None:
    """Print the mean size of some files, and the share of it that is left at each short side."""
    before, shares = sum(map(len, files)), []
    for short_side in SHORT_SIDES:
        after = sum(len(encode(data, tune="models", short_side=short_side).to_bytes()) for data in files)
        shares.append(f"{after / before:4.0%} at {short_side or 'full size'}")
    print(f"{name:20} {before / len(files) / 1000:5.1f} kB: {', '.join(shares)}", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    files = [path.read_bytes() for path in images_in(data_parser(__doc__).parse_args(argv).data / "imagenet")]
    report("As they are", files)
    images = [Image.open(io.BytesIO(data)).convert("RGB") for data in files]
    for quality in QUALITIES:
        report(f"Saved again at {quality}", [JPEG.encode(image, quality) for image in images])


if __name__ == "__main__":
    main()
