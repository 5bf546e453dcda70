from torchfractal.bitstream import tans
from torchfractal.methods.adaptive.format.static import tables
from torchfractal.methods.adaptive.format.static.elements import FIRST_TABLES


def test_the_shipped_tables_keep_what_the_kernels_do_not_check():
    counts, orders = tables.shipped().tans
    assert counts.shape == (FIRST_TABLES[-1], tans.ESCAPE + 1) and orders.shape == counts.shape[:1]
    assert (counts.sum(1) == tans.STATES).all()
    assert counts[:, tans.ESCAPE].all()  # so that any value can be written
    assert orders.max() <= 28  # so that the largest value's escape is not too wide
