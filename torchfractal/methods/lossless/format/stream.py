"""One range code as Python holds it, while kernels write or read its parts."""

import numpy as np

from torchfractal._support.errors import FormatError
from torchfractal.kernels.jit import Array
from torchfractal.methods.lossless.format import arithmetic
from torchfractal.methods.lossless.format.side import code_numbers
from torchfractal.methods.lossless.format.state import COUNTER, MODEL


class Stream:
    """The bytes, and the model that writes or reads them, with a table of so many ``counters``."""

    def __init__(self, data: Array, counters: int, writing: bool) -> None:
        self.data, self.models, self.counters = data, np.zeros(1, MODEL), np.zeros(counters, COUNTER)
        self.model = self.models[0]
        self.model["writing"] = writing
        arithmetic.start(self.model, data)

    def has_run_out(self) -> bool:
        return bool(arithmetic.has_run_out(self.model, self.data))

    def put(self, field: int, numbers: list[int]) -> list[int]:
        """Write some numbers; or when reading, return as many in their place."""
        array = np.array(numbers, np.int64)
        if numbers:
            code_numbers(self.models, self.data, self.counters, field, array)
        return array.tolist()

    def get(self, field: int, count: int) -> list[int]:
        return self.put(field, [0] * count)

    def written(self) -> bytes:
        """The whole code, if it has not run out of room."""
        return arithmetic.finish(self.model, self.data)

    def check_end(self) -> None:
        """Refuse a code that does not end where reading has."""
        if self.has_run_out():
            raise FormatError("the exact pixels are cut short or damaged")
        if not arithmetic.is_finished(self.model, self.data):
            raise FormatError("the exact pixels are damaged, or followed by other bytes")
