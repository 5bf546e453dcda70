"""What a code holds inside, for tests of the coders."""

from torchfractal.codec import inspection
from torchfractal.codec.code import file_of


def symbols_of(code):
    return file_of(code).whole.symbols()


def leaves_of(code):
    return inspection.leaves(file_of(code))


def exact_share(code):
    return inspection.exact_share(file_of(code))
