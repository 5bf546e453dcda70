"""A payload: flags, then exact pixels, then the tree that codes all others. Either part may be missing."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch

from torchfractal._support.errors import FormatError
from torchfractal.bitstream.fields import Reader, varints
from torchfractal.images.levels import Spans
from torchfractal.images.picture import Shape
from torchfractal.kernels.jit import Array
from torchfractal.kernels.threads import in_threads
from torchfractal.methods import lossless
from torchfractal.methods.adaptive.format import tree_bytes
from torchfractal.methods.adaptive.format.tools import Tools, Weights
from torchfractal.methods.adaptive.format.tree import Tree, geometry_of

# Version 1 has no flags. It starts with the top of the step's number, which never has _SECOND_VERSION set.
_SECOND_VERSION, _TREE, _EXACT, _DEEP, _SECONDARY, _WEIGHTS = 0x80, 0x01, 0x02, 0x04, 0x08, 0x10
_LARGE_FILTER, _RUNS = 0x20, 0x40
_OF_THE_TREE = _SECONDARY | _WEIGHTS | _LARGE_FILTER


class Exact(NamedTuple):
    """The part of one image that is coded without loss."""

    pixels: Array  # [C, H, W] whole numbers, of which ``spans`` make up 255 levels
    covered: Array  # [h, w] bool: the cells in which they count
    spans: Spans
    data: bytes  # both arrays, as ``lossless.write`` codes them
    as_runs: bool = False  # or as ``lossless.write_runs`` codes a whole image


def is_whole(part: Exact | None) -> bool:
    """Whether an image has exact pixels, and no others."""
    return part is not None and bool(part.covered.all())


class Symbols(NamedTuple):
    """``N`` coded images. There may be no tree if all of them are wholly exact."""

    tree: Tree | None
    exact: Sequence[Exact | None]
    # Their payloads, if the encoder wrote them to choose. An image that then became wholly exact keeps its
    # planes in the tree, which can therefore not be written again.
    written: Sequence[bytes] | None = None


def version(payload: bytes) -> int:
    return 2 if payload and payload[0] & _SECOND_VERSION else 1


def has_tree(payload: bytes) -> bool:
    return version(payload) == 1 or bool(payload[0] & _TREE)


def has_tree_or_runs(payload: bytes) -> bool:
    """Whether ``fast_decode`` makes any difference to it."""
    return has_tree(payload) or bool(payload[0] & _RUNS)


def variant(payload: bytes) -> tuple[int, bytes] | None:
    """All that must be the same in a batch that is decoded: the flags, and the weights."""
    if version(payload) == 1:
        return None
    return payload[0] & ~_DEEP, payload[1 : 1 + len(Weights._fields)] * bool(payload[0] & _WEIGHTS)


def write(symbols: Symbols) -> list[bytes]:
    """One payload an image."""
    if symbols.written:
        return list(symbols.written)
    if (tree := symbols.tree) is None:
        return [write_whole(part) for part in symbols.exact if part]
    trees = tree_bytes.write(tree, [part and part.covered for part in symbols.exact])
    if tree.tools.version == 1:
        return trees
    return [_pack(part, tree.tools, data) for part, data in zip(symbols.exact, trees, strict=True)]


def write_whole(part: Exact) -> bytes:
    """The payload of a wholly exact image."""
    return bytes([_SECOND_VERSION | _flags_of(part)]) + varints(*part.spans or ()) + part.data


def _flags_of(part: Exact | None) -> int:
    return _EXACT | _DEEP * bool(part.spans) | _RUNS * part.as_runs if part else 0


def _pack(part: Exact | None, tools: Tools, tree: bytes) -> bytes:
    if part and is_whole(part):
        return write_whole(part)
    flags = _SECOND_VERSION | _flags_of(part) | _TREE | _SECONDARY * tools.secondary
    flags |= _WEIGHTS * bool(tools.weights) | _LARGE_FILTER * tools.large_filter
    pixels = varints(*part.spans or (), len(part.data)) + part.data if part else b""
    return bytes([flags, *(tools.weights or ())]) + pixels + tree


def read(payloads: Sequence[bytes], shape: Shape, residual: bool, fractal: bool, static: bool) -> Symbols:
    """Undo ``write``, for payloads of one ``variant``. Coefficients may be left for ``Tree.read_rows``."""
    geometry = geometry_of(shape, residual)
    if (shared := variant(payloads[0])) is None:
        if static:
            raise FormatError("the payload is damaged: it lacks its flags")
        tools, nothing = Tools(shape[0], residual, fractal, version=1), [None] * len(payloads)
        return Symbols(tree_bytes.read(payloads, nothing, geometry, tools), nothing)
    flags, weights = shared
    tools = _tools_of(shape[0], residual, fractal, static, flags, weights)
    threads = torch.get_num_threads() if flags & _EXACT else 1
    parts, trees = zip(*in_threads(partial(_unpack, shape=shape), payloads, threads), strict=True)
    if not flags & _TREE:
        return Symbols(None, parts)
    return Symbols(tree_bytes.read(trees, [part and part.covered for part in parts], geometry, tools), parts)


@lru_cache(256)
def _tools_of(
    channels: int, residual: bool, fractal: bool, static: bool, flags: int, weights: bytes
) -> Tools:
    """The tools that a payload's flags and weights state."""
    if flags & _RUNS and (flags & _TREE or not static):
        raise FormatError(
            f"unknown payload flags {_RUNS:#04x}: the file is damaged or needs a newer torchfractal"
        )
    is_weighted = len(weights) == len(Weights._fields)  # A payload that is cut short is refused later.
    if is_weighted and not weights[-1]:
        raise FormatError("the file states an impossible gain for chroma, 0")
    return Tools(
        channels,
        residual,
        fractal,
        secondary=bool(flags & _SECONDARY),
        weights=Weights(*weights) if is_weighted else None,
        large_filter=bool(flags & _LARGE_FILTER),
        static=static,
    )


def _unpack(payload: bytes, shape: Shape) -> tuple[Exact | None, bytes]:
    reader = Reader(payload)
    flags = reader.byte()
    if not flags & (_TREE | _EXACT) or (flags & _OF_THE_TREE and not flags & _TREE):
        raise FormatError(f"the payload is damaged: its flags, {flags:#04x}, contradict each other")
    reader.take(len(Weights._fields) * bool(flags & _WEIGHTS))
    if not flags & _EXACT:
        return None, reader.rest()
    spans = tuple(reader.varint() for _ in range(shape[0])) if flags & _DEEP else None
    if spans and not all(1 <= span <= 65535 for span in spans):
        raise FormatError(f"the file states impossible spans for its exact pixels, {spans}")
    data = reader.take(reader.varint()) if flags & _TREE else reader.rest()
    dtype = np.uint16 if spans else np.uint8
    if as_runs := bool(flags & _RUNS):
        pixels = lossless.read_runs(data, shape, dtype)
        covered = np.ones(lossless.cell_grid(*shape[1:]), bool)
    else:
        pixels, covered = lossless.read(data, shape, dtype)
    if covered.all() == bool(flags & _TREE) or not covered.any():
        raise FormatError("the payload is damaged: its exact cells do not match its flags")
    return Exact(pixels, covered, spans, data, as_runs), reader.rest()
