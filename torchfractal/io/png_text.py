"""Converting PNG's text chunks (tEXt, zTXt, iTXt) from and to Pillow's forms. Imports no torch."""

from collections.abc import Iterable, Mapping
from typing import IO, Any

from PIL import Image

from torchfractal.bitstream.records import Text
from torchfractal.io import png_chunks

XMP_KEYWORD = "XML:com.adobe.xmp"

# These hold XMP and EXIF, which are kept apart with their orientation reset.
_KEPT_APART = {XMP_KEYWORD, "exif", "Raw profile type exif"}


def text_of(image: Image.Image) -> tuple[Text, ...]:
    """Return the text entries of a loaded PNG or ``.frac`` image. Pillow keeps only each keyword's last."""
    return _entries(getattr(image, "text", None) or {})


def stored_text(file: IO[bytes]) -> tuple[Text, ...]:
    """Read every text entry of a PNG file, including those that repeat a keyword."""
    from PIL.PngImagePlugin import PngStream

    stream = PngStream(file)  # It limits what the chunks may inflate to.
    entries: list[Text] = []
    for kind, length in png_chunks.walk(file):
        if kind in (b"tEXt", b"zTXt", b"iTXt"):
            stream.call(kind, file.tell(), length)
            entries += _entries(stream.im_text)
            stream.im_text.clear()
    return tuple(entries)


def as_dict(entries: Iterable[Text]) -> dict[str, str]:
    """Convert text entries to the dictionary that Pillow's PNG reader would give."""
    from PIL.PngImagePlugin import iTXt

    return {
        keyword: iTXt(text, language, translated) if language or translated else text
        for keyword, text, language, translated in entries
        if keyword not in _KEPT_APART
    }


def _entries(texts: Mapping[str, Any]) -> tuple[Text, ...]:
    entries = (
        Text(keyword, str(text), getattr(text, "lang", None) or "", getattr(text, "tkey", None) or "")
        for keyword, text in texts.items()
    )
    return tuple(entry for entry in entries if entry.is_valid and entry.keyword not in _KEPT_APART)
