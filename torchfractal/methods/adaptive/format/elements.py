"""The kinds of symbol that a file holds, and the number of values that each of their features takes."""

from torchfractal.bitstream.symbols import SIGNED_TOKENS, Element
from torchfractal.methods.adaptive.format.limits import (
    BASES,
    LAST_DIAGONAL,
    MAP_SIZES,
    MAX_FREQUENCIES,
    POOL,
    SCALES,
    SECONDARY_DIAGONAL,
    SYMMETRIES,
)

KINDS = 7 * 2  # of block: seven sizes, each of luma or chroma
RESIDUAL_SIZES = 5  # 4 to 64
LASTS, DIAGONALS = len(LAST_DIAGONAL), LAST_DIAGONAL[-1] + 1
SECONDARY_SIDE = SECONDARY_DIAGONAL + 2  # rows and diagonals that a secondary transform reaches, and beyond

# The functions named after each element, in ``syntax`` and ``coefficients``, say what the features are.
SPLIT, LAST, GAIN, DOMAIN, ROOT, DETAIL, COEFFICIENT, SOURCE, SECONDARY, SCALE = range(10)
ELEMENTS = (
    Element("split", (KINDS * 26, KINDS * 101), choices=2),
    Element("reach", (KINDS * 5, 5 * 32, 2 * 34, KINDS * 32), choices=LASTS),  # the tables' name for LAST
    Element("gain", (KINDS * LASTS, KINDS * 5, 5 * 16, 2 * 32)),
    Element("domain", (len(MAP_SIZES) * 2,), choices=2 * POOL),
    Element("root", (2 * 16,)),
    Element("detail", (KINDS * 3 * 5, 5 * 32, 5 * 32, 3 * SIGNED_TOKENS, 2 * SIGNED_TOKENS)),
    Element(
        "coefficient",
        (
            32 * 32,
            RESIDUAL_SIZES * MAX_FREQUENCIES * DIAGONALS,
            2 * RESIDUAL_SIZES * LASTS * DIAGONALS,
            4 * 32 * 4,
            1 + RESIDUAL_SIZES * SECONDARY_SIDE**2,
        ),
    ),
    Element("source", (2 * 5 * 2,), choices=3),
    Element("secondary", (4 * 3,), choices=1 + BASES * SYMMETRIES),
    Element("scale", (2 * (SCALES + 1),), choices=SCALES),
)
