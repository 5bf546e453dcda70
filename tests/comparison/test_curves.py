import math

import pytest

from torchfractal.comparison.curves import OURS, Point, bd_rate, frontier, mean_curves, psnr_at


def line(rates, offset=0.0):
    """6 dB an octave."""
    return [Point(bpp, 30 + offset + 6 * math.log2(bpp)) for bpp in rates]


def test_six_decibels_halve_the_rate_wherever_the_points_lie():
    assert bd_rate(line([0.1, 0.7, 2], offset=6), line([0.3, 0.5, 1.1, 9])) == pytest.approx(-50)


def test_only_the_shared_range_counts():
    bent = [Point(1, 30), Point(1 * math.e, 32), Point(4, 40), Point(99, 50)]
    straight = [Point(1, 30), Point(math.e**2, 32)]
    assert bd_rate(bent, straight) == pytest.approx(100 * math.expm1(-0.5))
    assert bd_rate(line([1, 2]), line([4, 8])) is None


def test_the_frontier_drops_beaten_and_lossless_points():
    points = [Point(2, 35), Point(1, 29), Point(1, 30), Point(1.5, 28), Point(3, math.inf)]
    assert frontier(points) == [Point(1, 30), Point(2, 35)]


def test_means_are_over_the_same_images():
    images = [{OURS: line([0.1, 2], offset), "JPEG": line([0.5, 4])} for offset in (0, 2)]
    strays = [{OURS: line([0.1, 2], 20)}, {OURS: line([20, 30]), "JPEG": line([20, 30])}]
    curves, count = mean_curves(strays + images)
    assert count == 2
    assert psnr_at(curves[OURS], 1) == pytest.approx(31)
    with pytest.raises(ValueError, match="does not reach"):
        psnr_at(curves["JPEG"], 0.25)
