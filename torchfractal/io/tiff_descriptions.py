"""Finding what microscopes, slide scanners and tifffile say of a TIFF file's pages, where it is now false.

Readers believe such a description, and look for the pages of the source.
"""

import re
from typing import Any

from PIL import ExifTags, Image
from torch import Tensor

_DESCRIPTION = ExifTags.Base.ImageDescription
_IMAGEJ_TAGS = {50838, 50839}  # labels, ranges and overlays of the pages that its description lists

# Tags that list pages or hold offsets into the source: MetaMorph's, Olympus's, Zeiss's, NIH Image's,
# Micro-Manager's and Hamamatsu's.
_VENDOR_TAGS = {*range(33628, 33632), 33471, 33560, 34361, 34362, 34412, 43314, 51123, 65420, 65426, 65432}

_ONLY_SHAPE = re.compile(r'\{"shape": \[[\d, ]*\](, "axes": "\w*")?\}')
_SHAPE = re.compile(r'(?:\{.*?"shape":|shape=)\s*[\[(]?([\d, ]*)', re.DOTALL)
_IMAGEJ_STACK = re.compile(r"^(images|channels|slices|frames)=(?!1$)", re.MULTILINE)
_SLIDE = re.compile(r"Aperio |.*</(scn|DataObject|PerkinElmer-QPI-ImageDescription)>\s*$", re.DOTALL)
_OME_TYPES = {"bool": "bit", "float32": "float", "float64": "double"}


def remove_stale(tags: Image.Exif, pixels: Tensor) -> bool:
    """Remove the tags that are false of one page with these pixels. Return whether they said much else."""
    stale = _VENDOR_TAGS & tags.keys()
    description = str(tags.get(_DESCRIPTION, ""))
    if not _holds(description, pixels):
        stale |= {_DESCRIPTION, *_IMAGEJ_TAGS} & tags.keys()
    for tag in stale:
        del tags[tag]
    return bool(stale - {_DESCRIPTION} if _ONLY_SHAPE.fullmatch(description) else stale)


def _holds(description: str, pixels: Tensor) -> bool:
    """Whether a description is true of one page that has the channels of these pixels interleaved."""
    channels, height, width = pixels.shape
    if shape := _SHAPE.match(description):
        written = [height, width] if channels == 1 else [height, width, channels]
        return list(map(int, re.findall(r"\d+", shape[1]))) == written and '"truncated"' not in description
    if description.startswith(("ImageJ=", "SCIFIO=")):
        return not _IMAGEJ_STACK.search(description)
    if description.rstrip().endswith("OME>"):
        dtype = str(pixels.dtype).removeprefix("torch.")
        facts: dict[str, Any] = {"SizeX": width, "SizeY": height, "SizeC": 1, "SizeZ": 1, "SizeT": 1}
        if channels > 1:
            facts |= {"SizeC": channels, "SamplesPerPixel": channels, "Interleaved": "true"}
        return (
            all(re.findall(rf'\s{key}="(\w*)"', description) == [str(fact)] for key, fact in facts.items())
            and f' Type="{_OME_TYPES.get(dtype, dtype)}"' in description
            and "FileName=" not in description
        )
    return not _SLIDE.match(description)
