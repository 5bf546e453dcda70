"""The kinds of symbol in the static layout, and the context of each, for Python and for compiled code."""

from typing import NamedTuple, TypeVar

import numpy as np

from torchfractal.kernels.jit import Array, inlined
from torchfractal.methods.adaptive.format.limits import (
    BASES,
    LAST_DIAGONAL,
    POOL,
    STEP_SCALE_COUNT,
    SYMMETRIES,
)

Number = TypeVar("Number", int, Array)

# A residual's *shape* says where its coefficients are large. With its size and its last diagonal, that gives
# each coefficient a *level*: the logarithm of its expected magnitude, which selects its table.
SHAPES, LEVELS = 32, 56
# Before it is rounded down, a level is a sum in sixteenths of an octave. A whole level is half an octave, and
# level 0 starts at a magnitude of 2⁻⁸. A head's bias counts eighths of an octave.
LEVEL_SHIFT, LEVEL_ORIGIN, BIAS_UNIT = 3, 128, 2

NEGATIVE, FROM_LUMA = 1, 2  # the bits of a source

_UNSIGNED, _SIGNED = 1 << 31, 0


class Element(NamedTuple):
    """One kind of symbol. It has a table for each of its contexts in each of its sets."""

    name: str
    sets: int
    contexts: int
    choices: int  # its values are below this; 0 if they may be negative too


SPLIT, LAST, GAIN, SOURCE, DOMAIN, ROOT, DETAIL, SECONDARY, STEP_SCALE, SHAPE, COEFFICIENT = range(11)
ELEMENTS = (
    Element("split", 8, 12, 2),
    Element("last", 16, 10, len(LAST_DIAGONAL)),
    Element("gain", 16, 8, _UNSIGNED),
    Element("source", 4, 2, 4),
    Element("domain", 4, 4, POOL),
    Element("root", 16, 2, _SIGNED),
    Element("detail", 16, 24, _SIGNED),
    Element("secondary", 8, 5, 1 + BASES * SYMMETRIES),
    Element("step_scale", 8, 40, STEP_SCALE_COUNT),
    # The last two share the number of their set.
    Element("shape", 4, 40, SHAPES),
    Element("coefficient", 4, LEVELS, _SIGNED),
)
SETS, CONTEXTS, CHOICES = (np.array([element[field] for element in ELEMENTS]) for field in (1, 2, 3))
FIRST_TABLES = np.cumsum([0, *SETS * CONTEXTS])  # of each element, and their number


@inlined
def first_table(element: int, chosen: int) -> int:
    """The number of the table for context 0 in a set of an element."""
    return FIRST_TABLES[element] + chosen * CONTEXTS[element]


@inlined
def split_context(octave: Number, chroma: Number) -> Number:
    return 2 * (octave - 1) + chroma


@inlined
def leaf_context(octave: Number, chroma: Number) -> Number:
    """The context of a last diagonal or a gain."""
    return 2 * (octave - 2) + chroma


@inlined
def residual_context(octave: Number, chroma: Number, last: Number) -> Number:
    """The context of a step scale or a shape."""
    return 4 * leaf_context(octave, chroma) + (last >> 2)


@inlined
def detail_context(octave: Number, chroma: Number, part: Number) -> Number:
    """The context of a detail, in which the two that are not diagonal count alike."""
    return 2 * split_context(octave, chroma) + (part >> 1)
