"""The entropy coder's two ends. They hold the memory that a compiled syntax works in, and frame its bytes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchfractal._support.errors import FormatError
from torchfractal.bitstream import rans, symbols
from torchfractal.bitstream.fields import Reader, varints
from torchfractal.bitstream.model import Prior, load_priors
from torchfractal.bitstream.symbols import Signed
from torchfractal.kernels.jit import Array

# A counted stream has a lane for this many symbols, which tells a reader their number but costs about 0.8% in
# size. Any other has two, so that a processor can work on two symbols at once.
_SYMBOLS_PER_LANE, _FEW_LANES = 384, 2


def initial_state(priors: Sequence[Prior | None]) -> Array:
    """What a coder with these priors starts from, as bytes, which NumPy copies faster than a record."""
    state = np.zeros(1, symbols.CODER)
    load_priors(state[0], priors)
    return state.view(np.uint8)


class Coder:
    """Runs the parts of a syntax, in turn."""

    def __init__(self, initial: Array, mode: int) -> None:
        self._state = np.ndarray(1, symbols.CODER, initial.copy())[0]
        self._state["mode"] = mode
        self._tape = np.zeros(0, np.uint32)
        self._signed: list[Signed] = []

    def run(self, part: Callable[..., Any], most: int, values: Array, *arguments: object) -> Any:
        """Call the kernel ``part(coder, tape, *arguments, signed)``, which codes at ``most`` so many symbols.

        It takes its signed ``values`` as a ``Signed``.
        """
        self._reserve(most)
        signed, self._state["waiting"] = Signed(values.reshape(-1), np.empty(most, symbols.WAITING)), 0
        result = part(self._state, self._tape, *arguments, signed)
        self._signed.append(Signed(signed.values, signed.waiting[: self._state["waiting"]]))
        return result

    def finish(self) -> Any:
        """Called after the last part."""
        raise NotImplementedError

    def _reserve(self, length: int) -> None:
        used = int(self._state["at"])
        if used + length > len(self._tape):
            tape = np.empty(2 * used + length, np.uint32)
            tape[:used], self._tape = self._tape[:used], tape

    def _code_raw_bits(self, bits: Array) -> None:
        for values, waiting in self._signed:
            symbols.code_raw_bits(self._state, bits, values, waiting)


class Writer(Coder):
    def __init__(self, initial: Array, counted: bool) -> None:
        super().__init__(initial, symbols.WRITING)
        self._most_lanes = rans.MOST_LANES if counted else _FEW_LANES

    def finish(self) -> bytes:
        """The payload."""
        state, count = self._state, int(self._state["at"])
        state["lanes"] = lanes = min(count // _SYMBOLS_PER_LANE + 1, self._most_lanes)
        widest, carried = int(symbols.EXTRA_BITS[-1]) + 1, lanes * rans.FLOOR_BITS
        raw = np.empty(carried + widest * sum(len(signed.waiting) for signed in self._signed), np.uint8)
        self._code_raw_bits(raw)
        end, head = int(state["bit"]), np.empty(lanes * rans.MOST_STATE_BITS, np.uint8)
        raw[end:carried] = 0
        words = self._tape[rans.encode(state, self._tape, raw, head) : count].astype(">u2")
        bits = np.concatenate([head[: state["bit"]], raw[carried:end]])
        return varints(lanes, len(words)) + words.tobytes() + np.packbits(bits).tobytes()


class Recorder(Coder):
    """Keeps every token and its features."""

    def __init__(self, initial: Array) -> None:
        super().__init__(initial, symbols.RECORDING)

    def finish(self) -> Array:
        """A row for each symbol: its element, its token, and its features, padded with anything."""
        return self._tape[: self._state["at"]].reshape(-1, symbols.RECORD_LENGTH)

    def _reserve(self, length: int) -> None:
        super()._reserve(length * symbols.RECORD_LENGTH)


class Parser(Coder):
    def __init__(self, initial: Array, payload: bytes, counted: bool) -> None:
        super().__init__(initial, symbols.READING)
        reader = Reader(payload)
        lanes = reader.varint()
        self._tape = np.frombuffer(reader.take(2 * reader.varint()) + bytes(2), ">u2").astype(np.uint32)
        self._bits = np.unpackbits(np.frombuffer(reader.rest(), np.uint8))
        if not 1 <= lanes <= min(rans.MOST_LANES, len(self._bits) // rans.WIDTH_BITS):
            raise FormatError(f"the payload is damaged: it cannot have {lanes} lanes")
        self._state["lanes"] = lanes
        self._room = lanes * _SYMBOLS_PER_LANE if counted and lanes < rans.MOST_LANES else 1 << 40
        rans.open_lanes(self._state, self._bits)
        if self._state["bit"] > len(self._bits):
            raise FormatError("the payload is damaged: it ends inside its coder's states")

    def require(self, count: int) -> None:
        """Refuse a payload that is damaged so far, or that cannot hold this many more symbols."""
        if int(self._state["at"]) >= len(self._tape):
            raise FormatError("the payload is damaged: it ends before its symbols do")
        if sum(self._state["seen"].tolist()) + count >= self._room:
            raise FormatError("the payload is too short for the image size that the file states")

    def finish(self) -> None:
        """Check that the payload ends here, and complete the signed values."""
        self.require(0)
        state, bits, tail = self._state, self._bits, int(self._state["bit"])
        if state["at"] != len(self._tape) - 1 or not rans.close_lanes(state, bits):
            raise FormatError("the payload is damaged: its symbols do not end where it does")
        self._code_raw_bits(bits)
        end = int(state["bit"])
        if not end <= len(bits) < max(end, tail) + 8 or bits[end:].any():
            raise FormatError("the payload is damaged: its raw bits do not match its symbols")

    def _reserve(self, length: int) -> None:
        """A reader's tape is whole from the start."""
