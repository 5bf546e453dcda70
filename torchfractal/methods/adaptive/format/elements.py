"""The kinds of symbol that a file holds, and the number of values that each of their features takes."""

from torchfractal.bitstream.symbols import SIGNED_TOKENS, Element
from torchfractal.methods.adaptive.format.limits import (
    BASES,
    LAST_DIAGONAL,
    MAP_SIZES,
    MAX_FREQUENCIES,
    POOL,
    SECONDARY_DIAGONAL,
    STEP_SCALE_COUNT,
    SYMMETRIES,
)

KINDS = 7 * 2  # of block: seven sizes, each of luma or chroma
RESIDUAL_SIZES = 5  # 4 to 64
LAST_COUNT, DIAGONALS = len(LAST_DIAGONAL), LAST_DIAGONAL[-1] + 1
SECONDARY_SIDE = SECONDARY_DIAGONAL + 2  # rows and diagonals that a secondary transform reaches, and beyond

OF_FOUR = 5  # a count of neighbours, or of quarters
GRADES = 32  # of a bandwidth, a mean of tokens, or a sum that is squeezed
COARSE_GRADES = 16
LUMA_BANDWIDTHS = GRADES + 2  # unknown, each grade, and split
GAIN_GRADES = DIAGONAL_OCTAVES = 4  # that a coefficient's context tells apart
PARTS = 3  # of a block's details

FROM_POOL, FROM_LUMA, FROM_NEGATIVE_LUMA = range(3)  # the values of a source: where a domain comes from

# What is known of another block's split. The sum over four neighbours tells how many there are of each.
ABSENT, UNDECIDED, LEAF, DIVIDED = 0, 1, OF_FOUR, OF_FOUR**2
SPLIT_STATES, SPLIT_SURROUNDINGS = DIVIDED + 1, 4 * DIVIDED + 1

# ``contexts`` and ``coefficients`` say what the features are.
SPLIT, LAST, GAIN, DOMAIN, ROOT, DETAIL, COEFFICIENT, SOURCE, SECONDARY, STEP_SCALE = range(10)
ELEMENTS = (
    Element("split", (KINDS * SPLIT_STATES, KINDS * SPLIT_SURROUNDINGS), choices=2),
    # "reach" is the tables' name for LAST.
    Element(
        "reach", (KINDS * OF_FOUR, OF_FOUR * GRADES, 2 * LUMA_BANDWIDTHS, KINDS * GRADES), choices=LAST_COUNT
    ),
    Element("gain", (KINDS * LAST_COUNT, KINDS * OF_FOUR, OF_FOUR * COARSE_GRADES, 2 * GRADES)),
    Element("domain", (len(MAP_SIZES) * 2,), choices=2 * POOL),
    Element("root", (2 * COARSE_GRADES,)),
    Element(
        "detail",
        (
            KINDS * PARTS * OF_FOUR,
            OF_FOUR * GRADES,
            OF_FOUR * GRADES,
            PARTS * SIGNED_TOKENS,
            2 * SIGNED_TOKENS,
        ),
    ),
    Element(
        "coefficient",
        (
            GRADES * GRADES,
            RESIDUAL_SIZES * MAX_FREQUENCIES * DIAGONALS,
            2 * RESIDUAL_SIZES * LAST_COUNT * DIAGONALS,
            GAIN_GRADES * GRADES * DIAGONAL_OCTAVES,
            1 + RESIDUAL_SIZES * SECONDARY_SIDE**2,
        ),
    ),
    Element("source", (2 * 5 * 2,), choices=3),
    Element("secondary", (4 * 3,), choices=1 + BASES * SYMMETRIES),
    Element("scale", (2 * (STEP_SCALE_COUNT + 1),), choices=STEP_SCALE_COUNT),
)
