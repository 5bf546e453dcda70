import hashlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.methods.lossless.examples import IMAGES, inside, noise, page, patchy, smooth, whole
from tests.reference import exact
from torchfractal._support.errors import FormatError
from torchfractal.methods.lossless import read, write
from torchfractal.methods.lossless.encoder import modes
from torchfractal.methods.lossless.format import payload, scan, side
from torchfractal.methods.lossless.format.planes import CODED, CONSTANT, COPY, Layout


def size(pixels, covered=None):
    return len(write(pixels, whole(pixels) if covered is None else covered)[0])


@pytest.mark.slow
@pytest.mark.parametrize("cover", [whole, patchy, lambda pixels: ~whole(pixels)], ids=["all", "some", "none"])
@pytest.mark.parametrize("name", IMAGES)
def test_both_decoders_give_the_covered_pixels(name, cover):
    pixels, covered = IMAGES[name], cover(IMAGES[name])
    data, _ = write(pixels, covered)
    found, found_cover = read(data, pixels.shape, pixels.dtype)
    assert found.dtype == pixels.dtype and np.array_equal(found, inside(pixels, covered))
    assert found_cover.dtype == bool and np.array_equal(found_cover, covered)
    assert np.array_equal(exact.decode(data, pixels.shape)[0], found)


def test_a_screenshot_gets_both_modes():
    pixels = IMAGES["screenshot"]
    assert set(exact.decode(write(pixels, whole(pixels))[0], pixels.shape)[1].flat) == {1, 2}


def test_the_format_is_frozen():
    """The layout and the modes are given here, since the encoder is free to choose others."""
    digest = hashlib.sha256()
    for pixels in IMAGES.values():
        channels, height, width = pixels.shape
        cell_modes = noise(*whole(pixels).shape, peak=4) + 1 >> 1
        cell_modes[0, 0] = 1
        covered, layout = cell_modes > 0, Layout([CODED] * channels, [], 1, int(pixels.max()), None)
        source = payload.on_canvas(payload.covered_samples(pixels, covered), layout, covered, height, width)
        data, _ = payload.write(source, layout, cell_modes, height, width)
        assert np.array_equal(read(data, pixels.shape, pixels.dtype)[0], inside(pixels, covered))
        digest.update(data)
    assert digest.hexdigest()[:16] == "84fc2b2d16cf7f9d"


def test_layouts_are_frozen():
    grey, covered = IMAGES["mask"], whole(IMAGES["mask"])
    pixels = np.concatenate([3 * grey, 3 * grey, np.full_like(grey, 9)])
    files = [payload.write_nothing()]
    for top, table in ((81, None), (3, np.array([0, 1, 16, 81]))):
        layout = Layout([CODED, COPY, CONSTANT], [9], 3, top, table)
        source = payload.on_canvas(pixels, layout, covered, *grey.shape[1:])
        files.append(payload.write(source, layout, covered, *grey.shape[1:])[0])
        assert np.array_equal(read(files[-1], pixels.shape, pixels.dtype)[0], pixels)
    assert hashlib.sha256(b"".join(files)).hexdigest()[:16] == "8bd69d73c49f2cc1"


def test_uncovered_pixels_have_no_effect():
    pixels = IMAGES["stretched"]
    covered = patchy(pixels)
    other = inside(pixels, covered) + inside(noise(*pixels.shape, peak=65535), ~covered)
    assert write(other, covered)[0] == write(pixels, covered)[0]


def test_bits_are_those_of_the_covered_cells():
    pixels = IMAGES["screenshot"]
    covered = patchy(pixels)
    data, bits = write(pixels, covered)
    assert bits.dtype == np.float32 and np.array_equal(bits > 0, covered)
    assert 0 < len(data) - bits.sum() / 8 < 40


def test_what_is_redundant_is_almost_free():
    grey, colour = smooth(1, 64, 64), smooth(3, 64, 64)
    assert size(grey.repeat(3, 0)) <= size(grey) + 3
    assert size(np.concatenate([colour, np.full_like(grey, 255)])) <= size(colour) + 4
    assert size(colour.astype(np.uint16) * 257) <= size(colour) + 4
    assert size(np.zeros((3, 512, 512), np.uint8)) <= 8
    assert size(np.tile(page(44, 60), (1, 4, 4))) < 1.5 * size(page(44, 60))


@pytest.mark.parametrize("peak", [255, 65535])
def test_noise_costs_little_more_than_raw(peak):
    pixels = noise(3, 128, 128, peak=peak)
    assert size(pixels) < 1.02 * pixels.nbytes


@pytest.mark.parametrize("name", ["screenshot", "constant", "one pixel"])
def test_data_of_another_length_is_refused(name):
    pixels = IMAGES[name]
    data, _ = write(pixels, whole(pixels))
    for other in (b"", data[: len(data) // 2], data[:-2], data[:-1], data + b"\0", data + data):
        with pytest.raises(FormatError):
            read(other, pixels.shape, pixels.dtype)


def test_levels_that_the_dtype_cannot_hold_are_refused():
    pixels = IMAGES["stretched"]
    with pytest.raises(FormatError, match="above 255"):
        read(write(pixels, whole(pixels))[0], pixels.shape, np.uint8)


def test_bad_arguments():
    with pytest.raises(TypeError, match="uint8 or uint16"):
        write(np.zeros((1, 8, 8), np.float32), np.ones((1, 1), bool))
    with pytest.raises(ValueError, match="1 to 16 channels"):
        write(noise(17, 8, 8), np.ones((1, 1), bool))
    with pytest.raises(ValueError, match="covered must be"):
        write(noise(1, 9, 8), np.ones((1, 1), bool))


def test_each_kernel_has_one_signature():
    for pixels in IMAGES.values():
        read(write(pixels[:, ::-1], whole(pixels))[0], pixels.shape, pixels.dtype)
    kernels = scan.code_pixels, side.code_modes, side.code_numbers, modes.score_cells
    assert [len(kernel.signatures) for kernel in kernels] == [1] * 4


@pytest.mark.slow
def test_damaged_data_stays_in_bounds():
    command = [sys.executable, "-m", "tests.methods.lossless.fuzz", "6"]
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    subprocess.run(command, cwd=Path(__file__).parents[3], env=environment, check=True, timeout=300)
