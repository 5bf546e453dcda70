"""Read damaged payloads. Run it with ``NUMBA_BOUNDSCHECK=1``, and the number of rounds as its argument."""

import sys
from contextlib import suppress

import numpy as np

from tests.methods.lossless.examples import IMAGES, inside, patchy, whole
from torchfractal._support.errors import FormatError
from torchfractal.methods.lossless import read, write


def fuzz(rounds):
    random = np.random.default_rng(0)
    for image in IMAGES.values():
        for number in range(rounds):
            pixels = (
                image[:, random.integers(image.shape[1]) :, random.integers(image.shape[2]) :]
                if number
                else image
            )
            covered = patchy(pixels, number) if number % 2 else whole(pixels)
            data, _ = write(pixels, covered)
            assert np.array_equal(read(data, pixels.shape, pixels.dtype)[0], inside(pixels, covered))
            start = data[: random.integers(len(data))]
            for tail in (
                b"",
                random.bytes(4000),
                bytes(4000),
                b"\xff" * 4000,
                b"\x55" + data[len(start) + 1 :],
            ):
                for shape in (pixels.shape, (len(pixels), *random.integers(1, 70, 2).tolist())):
                    with suppress(FormatError):
                        assert read(start + tail, shape, pixels.dtype)[0].shape == shape


if __name__ == "__main__":
    fuzz(int(sys.argv[1]))
