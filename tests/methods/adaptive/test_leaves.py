import pytest
import torch

import torchfractal
from tests.inside import leaves_of
from tests.pictures import photo
from torchfractal.comparison.partition_figure import draw_partition
from torchfractal.methods import Adaptive


@pytest.mark.parametrize("method", [Adaptive(), Adaptive(residual=False), Adaptive(fractal=False)], ids=repr)
def test_leaves_tile_the_image_and_use_only_the_allowed_terms(method):
    found = leaves_of(torchfractal.encode(photo(50, 70), method))
    covered = torch.zeros(3, 50, 70)
    for leaves in found:
        for plane, row, column in leaves.corners.tolist():
            assert row < 50 and column < 70
            covered[plane, row : row + leaves.size, column : column + leaves.size] += 1
    assert (covered == 1).all()
    assert any(leaves.fractal.any() for leaves in found) == method.fractal
    assert any(leaves.residual.any() for leaves in found) == method.residual


def test_other_methods_are_refused(grey):
    with pytest.raises(ValueError, match="jacquin"):
        draw_partition(torchfractal.encode(grey, "jacquin"), grey)
