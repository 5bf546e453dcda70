"""PNG's gAMA, cHRM, sRGB and cICP chunks, from Pillow's images and back. This imports no torch."""

import struct
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from PIL import Image

from torchfractal.bitstream.records import Metadata

# The first fields of ``Metadata``, whose names are also the keys of Pillow's ``info``.
CHUNKS = {"gamma": b"gAMA", "chromaticity": b"cHRM", "srgb": b"sRGB", "cicp": b"cICP"}

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_UNIT = 100_000  # of gamma and chromaticities


def chunks_of(image: Image.Image) -> Metadata:
    """The colour chunks of an image. Pillow skips cICP, so that one is looked up in the image's file."""
    chunks = from_info(image.info)
    return chunks._replace(cicp=chunks.cicp or _stored_cicp(image)) if image.format == "PNG" else chunks


def from_info(info: Mapping[Any, Any]) -> Metadata:
    """The chunks that ``info`` describes. Other values under these keys, such as PNG text, are no chunks."""
    chunks = {}
    for key in CHUNKS.keys() & info.keys():
        with suppress(TypeError, ValueError, OverflowError, struct.error):
            chunks[key] = _chunk(key, info[key])
    return Metadata(**chunks)


def to_info(metadata: Metadata) -> dict[str, Any]:
    """The chunks as Pillow's PNG reader gives them, and cICP as its four numbers."""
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
    """The ``pnginfo`` that writes the chunks, after those ``given``, which Pillow then prefers."""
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
    # Once an image is loaded, Pillow has closed a file that it opened, but still holds one that it was given.
    with suppress(AttributeError, OSError, ValueError):
        file = image._fp  # type: ignore[attr-defined]
        position = file.tell()
        try:
            return _find_cicp(file)
        finally:
            file.seek(position)
    with suppress(OSError, TypeError):
        path = Path(getattr(image, "filename", ""))
        if path.is_file():  # Opening a pipe again would wait for ever.
            with path.open("rb") as file:
                return _find_cicp(file)
    return None


def _find_cicp(file: IO[bytes]) -> bytes | None:
    file.seek(0)
    if file.read(len(_SIGNATURE)) != _SIGNATURE:
        return None
    while len(head := file.read(8)) == 8 and head[4:] != b"IDAT":
        length = int.from_bytes(head[:4], "big")
        if head[4:] == b"cICP" and length == 4:
            return data if len(data := file.read(4)) == 4 else None
        file.seek(length + 4, 1)
    return None
