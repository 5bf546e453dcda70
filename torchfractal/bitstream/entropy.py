"""The entropy coder's two ends. They share one call, so a format is written once for both directions."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from torchfractal.bitstream import rans
from torchfractal.bitstream.fields import Integers, from_bits, to_bits
from torchfractal.bitstream.model import Array, Model, Prior

# A signed value is a token for its magnitude, then raw bits: its place among the magnitudes that share the
# token, and its sign. Small magnitudes have a token each; after those, each token stands for twice as many.
EXTRA_BITS = np.array([0] * 10 + [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 18, 26])
FIRST_MAGNITUDE = np.cumsum(1 << EXTRA_BITS) - (1 << EXTRA_BITS)


class Element(NamedTuple):
    """One kind of symbol."""

    name: str
    features: tuple[int, ...]  # how many values each feature takes
    choices: int | None = None  # values are 0 to choices − 1; None for signed values

    @property
    def token_count(self) -> int:
        return len(EXTRA_BITS) if self.choices is None else self.choices

    def tokens(self, values: Array) -> Integers:
        tokens = np.abs(values, dtype=np.int64)
        if self.choices is None:
            (large,) = (tokens > np.count_nonzero(EXTRA_BITS == 0)).nonzero()
            tokens[large] = FIRST_MAGNITUDE.searchsorted(tokens[large], "right") - 1
        return tokens


class Coder(Protocol):
    def code(
        self, element: Element, values: Array, where: Array, streams: Array | None, features: Sequence[Array]
    ) -> Integers:
        """Write ``values.flat[where]``, or read them into place, as one round; return their tokens.

        ``streams`` and each of ``features`` hold a value for each symbol. Signed values are read as tokens
        and get their raw bits only at the end, so features must be built from tokens.
        """


class _Signed(NamedTuple):
    """The non-zero signed values of a round."""

    values: Array
    where: Array
    tokens: Integers
    streams: Array


class _End:
    def __init__(self, priors: Mapping[str, Prior], streams: int) -> None:
        self._stream_count = streams
        self._priors, self._models = priors, dict[str, Model]()
        self._signed: list[_Signed] = []

    def _model(self, element: Element) -> Model:
        if element.name not in self._models:
            self._models[element.name] = Model(self._priors[element.name], self._stream_count)
        return self._models[element.name]

    def _defer(self, values: Array, where: Array, tokens: Integers, streams: Array | None) -> None:
        (some,) = (tokens != 0).nonzero()
        owners = np.zeros(len(some), np.uint8) if streams is None else streams[some]
        self._signed.append(_Signed(values.reshape(-1), where[some], tokens[some], owners))

    def _raw_layout(self) -> tuple[Integers, Integers | slice, Integers]:
        """The deferred tokens stream by stream, the order that puts them so, and each stream's raw bits."""
        tokens = np.concatenate([signed.tokens for signed in self._signed])
        if self._stream_count == 1:
            return tokens, slice(None), np.array([EXTRA_BITS[tokens].sum() + len(tokens)])
        streams = np.concatenate([signed.streams for signed in self._signed])
        order = rans.by_stream(streams)
        return (
            tokens[order],
            order,
            np.bincount(np.repeat(streams, EXTRA_BITS[tokens] + 1), minlength=self._stream_count),
        )


class Writer(_End):
    """Collects the rounds of several streams, then codes them all."""

    def __init__(self, priors: Mapping[str, Prior], streams: int) -> None:
        super().__init__(priors, streams)
        self._rounds: list[rans.Round] = []

    def code(
        self, element: Element, values: Array, where: Array, streams: Array | None, features: Sequence[Array]
    ) -> Integers:
        tokens = element.tokens(values.take(where))
        if len(tokens):
            model = self._model(element)
            entries = model.rows(features, streams) * model.token_count + tokens
            self._rounds.append(
                rans.Round(model.starts[entries] & rans.TOTAL - 1, model.frequencies[entries], streams)
            )
            model.observe(entries, streams)
            if element.choices is None:
                self._defer(values, where, tokens, streams)
        return tokens

    def finish(self) -> list[bytes]:
        """One payload a stream."""
        tokens, order, bit_counts = self._raw_layout()
        values = np.concatenate([signed.values[signed.where] for signed in self._signed])[order]
        raw = to_bits(np.abs(values) - FIRST_MAGNITUDE[tokens] << 1 | (values < 0), EXTRA_BITS[tokens] + 1)
        return rans.encode(self._rounds, np.split(raw, np.cumsum(bit_counts)[:-1]))


class Parser(_End):
    """Reads several payloads in step."""

    def __init__(self, priors: Mapping[str, Prior], payloads: Sequence[bytes]) -> None:
        super().__init__(priors, len(payloads))
        self._decoder = rans.Decoder(payloads)
        self.require = self._decoder.require

    def code(
        self, element: Element, values: Array, where: Array, streams: Array | None, features: Sequence[Array]
    ) -> Integers:
        if not len(where):
            return np.zeros(0, np.int64)
        model = self._model(element)
        rows = model.rows(features, streams)
        entries = self._decoder.read(rows, streams, model.starts, model.frequencies, model.finder(len(rows)))
        model.observe(entries, streams)
        tokens = entries - rows * model.token_count
        if element.choices is None:
            self._defer(values, where, tokens, streams)
        else:
            values.reshape(-1)[where] = tokens
        return tokens

    def finish(self) -> None:
        """Check that the payloads end here, and complete the signed values."""
        tokens, order, bit_counts = self._raw_layout()
        raw = from_bits(self._decoder.raw_bits(bit_counts), EXTRA_BITS[tokens] + 1)
        values = np.empty_like(raw)
        values[order] = (FIRST_MAGNITUDE[tokens] + (raw >> 1)) * (1 - 2 * (raw & 1))
        at = 0
        for signed in self._signed:
            signed.values[signed.where] = values[at : at + len(signed.where)]
            at += len(signed.where)
