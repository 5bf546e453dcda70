"""Converting PNG's colour chunks (gAMA, cHRM, sRGB, cICP) from and to Pillow's forms. Imports no torch."""

import struct
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from PIL import Image

from torchfractal.bitstream.records import Metadata
from torchfractal.io import png_chunks
from torchfractal.io.source_file import source_file

# The first fields of ``Metadata``, whose names are also the keys of Pillow's ``info``.
CHUNKS = {"gamma": b"gAMA", "chromaticity": b"cHRM", "srgb": b"sRGB", "cicp": b"cICP"}

_UNIT = 100_000  # of gamma and chromaticities


def chunks_of(image: Image.Image) -> Metadata:
    """Return the colour chunks of a PIL image. Pillow skips cICP, so that one is read from its file."""
    chunks = from_info(image.info)
    return chunks._replace(cicp=chunks.cicp or _stored_cicp(image)) if image.format == "PNG" else chunks


def from_info(info: Mapping[Any, Any]) -> Metadata:
    """Return the colour chunks that a PIL image's ``info`` describes.

    Other values under the same keys, such as PNG text, are ignored.
    """
    chunks: dict[str, Any] = {}
    for key in CHUNKS.keys() & info.keys():
        with suppress(TypeError, ValueError, OverflowError, struct.error):
            chunks[key] = _chunk(key, info[key])
    return Metadata(**chunks)


def to_info(metadata: Metadata) -> dict[str, Any]:
    """Return the colour chunks as entries of a PIL image's ``info``, with cICP as its four numbers."""
    info: dict[str, Any] = {}
    if metadata.gamma:
        info["gamma"] = int.from_bytes(metadata.gamma, "big") / _UNIT
    if metadata.chromaticity:
        info["chromaticity"] = tuple(value / _UNIT for value in struct.unpack(">8I", metadata.chromaticity))
    if metadata.srgb:
        info["srgb"] = metadata.srgb[0]
    if metadata.cicp:
        info["cicp"] = tuple(metadata.cicp)
    return info


def png_info(metadata: Metadata, given: Any = None) -> Any:
    """Return a ``PngInfo`` that makes Pillow write the colour chunks.

    The chunks of a ``given`` one come first, and Pillow then prefers them.
    """
    from PIL.PngImagePlugin import PngInfo

    info = PngInfo()
    info.chunks += given.chunks if given else []
    for key, name in CHUNKS.items():
        if data := getattr(metadata, key):
            info.add(name, data)
    return info


def _chunk(key: str, value: Any) -> bytes:
    if key == "gamma":
        return struct.pack(">I", round(value * _UNIT))
    if key == "chromaticity":
        return struct.pack(">8I", *(round(part * _UNIT) for part in value))
    return struct.pack("B", value) if key == "srgb" else struct.pack("4B", *value)


def _stored_cicp(image: Image.Image) -> bytes | None:
    with source_file(image) as file:
        if file is None:
            return None
        for kind, length in png_chunks.walk(file):
            if kind == b"IDAT":
                break
            if kind == b"cICP" and length == 4:
                return data if len(data := file.read(4)) == 4 else None
    return None
