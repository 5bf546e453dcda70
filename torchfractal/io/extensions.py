"""The extensions of image files, and the formats that they stand for. Nothing here imports torch."""

from functools import cache

from PIL import Image

TAKE_QUALITY = "JPEG", "WEBP", "AVIF"  # as Pillow names them

# Pillow registers these for video, documents and data, which it cannot read as pictures unaided.
# FRAC is our own plugin: its files are what coding a folder makes, never what it takes.
_NOT_PICTURES = {"BUFR", "EPS", "FRAC", "GRIB", "HDF5", "MPEG", "WMF"}

# Rare image formats have these, but so do point clouds, raw samples and other data in datasets.
_AMBIGUOUS = frozenset({".bw", ".fit", ".im", ".msp", ".pcd", ".rgb", ".rgba"})


def suffix_in(name: str) -> str:
    """The extension of a name in lower case, with its dot; empty if there is none."""
    stem, dot, suffix = name.rpartition("/")[2].rpartition(".")
    return (dot + suffix).lower() if stem else ""


def image_suffixes() -> frozenset[str]:
    """The extensions of the images that Pillow can read, with the plugins that it has now."""
    Image.init()
    return _image_suffixes(len(Image.EXTENSION))


@cache
def _image_suffixes(_registered: int) -> frozenset[str]:
    readable = Image.OPEN.keys() - _NOT_PICTURES
    return frozenset(suffix for suffix, name in Image.EXTENSION.items() if name in readable) | {".mpo"}


def names_an_image(name: str) -> bool:
    """Whether a name has an extension that only images have."""
    return (suffix := suffix_in(name)) in image_suffixes() and suffix not in _AMBIGUOUS


def format_of(suffix: str) -> str | None:
    """Pillow's name for the writable format of an extension, or ``"NPY"``; None if there is none."""
    if suffix == ".npy":
        return "NPY"
    file_format = Image.registered_extensions().get(suffix)
    return file_format if file_format in Image.SAVE else None
