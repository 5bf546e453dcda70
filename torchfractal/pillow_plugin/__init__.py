"""``.frac`` files for ``Image.open`` and ``Image.save``.

``import torchfractal`` registers this plugin, so the codec is imported only when a file needs it.
"""

import io
import multiprocessing
from typing import TYPE_CHECKING, Any

from PIL import Image, ImageFile, ImagePalette

from torchfractal._support.errors import FormatError
from torchfractal.io.signatures import is_frac
from torchfractal.pillow_plugin import saving

if TYPE_CHECKING:
    from torchfractal.bitstream.container import Header
    from torchfractal.bitstream.records import Metadata, Palette

_FORMAT = "FRAC"  # also the first bytes of a file
_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
_GREY_MODES = {
    "uint16": "I;16",
    "int8": "I",
    "int16": "I",
    "int32": "I",
    "float16": "F",
    "bfloat16": "F",
    "float32": "F",
}
_RAW_MODES = {"I;16": "I;16N", "1": "1;8", "RGB": "RGBX"}

# Keys of ``info`` that Pillow or this plugin acts on, so that no text may stand under them.
_NOT_TEXT = {
    "icc_profile",
    "transparency",
    "gamma",
    "chromaticity",
    "srgb",
    "cicp",
    "exif",
    "xmp",
    "dpi",
    "aspect",
    "labels",
    "nodata",
}


def register() -> None:
    """Add the format to Pillow's tables. Pillow still loads its own plugins when it needs them."""
    Image.register_open(_FORMAT, _FracImageFile, is_frac)
    Image.register_decoder(_FORMAT, _Decoder)
    Image.register_save(_FORMAT, saving.save)
    Image.register_save_all(_FORMAT, saving.save_all)
    Image.register_extension(_FORMAT, ".frac")
    Image.register_mime(_FORMAT, "image/x-frac")
    # A spawned worker imports only the main script, which a notebook does not have. But it inherits this
    # dictionary, and unpickling a function of the package registers the plugin there too.
    getattr(multiprocessing.current_process(), "_config", {})[__name__] = register


def _pixel_limit() -> int | None:
    """The most pixels that Pillow allows. It warns at ``MAX_IMAGE_PIXELS``, and refuses at twice that."""
    return Image.MAX_IMAGE_PIXELS and 2 * Image.MAX_IMAGE_PIXELS


def _has_small_labels(header: "Header") -> bool:
    """Whether a file holds integer labels that fit in 32 bits, whatever their type."""
    records = header.records
    return (
        bool(records.labels) and not records.grid and (not records.shift or records.shift.offset > -(1 << 31))
    )


class _FracImageFile(ImageFile.ImageFile):
    format = _FORMAT
    format_description = "torchfractal image"
    _data: bytes | None = None  # the file, which an image from an old pickle lacks

    def _open(self) -> None:
        from torchfractal.bitstream import container

        assert self.fp is not None
        start = self.fp.tell()
        self._data = self.fp.read()
        try:
            header, _ = container.unpack(self._data, _pixel_limit(), cropped=True)
        except FormatError as error:
            raise self.failure(error) from error
        channels, height, width = header.shape
        if channels not in _MODES:
            raise self.failure(f"Pillow holds at most 4 channels, got {channels}; use torchfractal.decode")
        if channels == 1 and header.dtype in _GREY_MODES:
            self._mode = _GREY_MODES[header.dtype]
        elif channels == 1 and header.dtype != "uint8" and _has_small_labels(header):
            self._mode = "I"
        # As with PNG, Pillow keeps 16 bits for grey only. Labels must not be narrowed.
        elif header.dtype == "uint8" or (header.dtype == "uint16" and not header.records.labels):
            self._mode = _MODES[channels]
        else:
            raise self.failure(f"Pillow has no mode for {channels} × {header.dtype}; use torchfractal.decode")
        self._size = width, height
        self.text: dict[str, str] = {}  # as a PNG image has
        if header.icc_profile:
            self.info["icc_profile"] = header.icc_profile
        if header.records.labels:
            self.info["labels"] = True
        if header.records.nodata:
            self.info["nodata"] = header.records.nodata.value
        if palette := header.records.palette:
            self._use_palette(palette)
        if any(header.records.metadata):
            self._describe(header.records.metadata)
        self.tile = [ImageFile._Tile(_FORMAT, (0, 0, width, height), start)]

    def _use_palette(self, palette: "Palette") -> None:
        self._mode = palette.mode
        if palette.mode != "1":
            self.palette = ImagePalette.ImagePalette(palette.entry_mode, palette.entries)
            self.palette.dirty = 1
        if palette.transparency is not None:
            self.info["transparency"] = palette.transparency

    def _describe(self, metadata: "Metadata") -> None:
        from torchfractal.io import colour_chunks, exif, png_text

        for key, value in colour_chunks.to_info(metadata).items():
            self.info[key] = value
        if metadata.exif:
            self.info["exif"] = exif.PREFIX + metadata.exif
        if metadata.xmp:
            self.info["xmp"] = metadata.xmp
        if resolution := metadata.resolution:
            self.info["dpi" if resolution.per_inch else "aspect"] = resolution.x, resolution.y
        self.text = png_text.as_dict(metadata.text)
        for keyword, text in self.text.items():
            if keyword not in _NOT_TEXT:
                self.info[keyword] = text

    def save(self, fp: Any, format: str | None = None, **params: Any) -> None:
        """Pillow's PNG writer takes the profile from ``info``, but colour chunks only from ``pnginfo``."""
        from torchfractal.io import colour_chunks

        if any(chunks := colour_chunks.from_info(self.info)):
            params["pnginfo"] = colour_chunks.png_info(chunks, params.get("pnginfo"))
        super().save(fp, format, **params)

    def load(self) -> Any:
        try:
            return super().load()
        except FormatError as error:
            raise self.failure(error) from error

    def load_seek(self, position: int) -> None:
        """Having this method makes ``ImageFile.Parser`` collect the whole file before it decodes."""
        assert self.fp is not None
        self.fp.seek(position)

    def as_opened(self) -> tuple[bytes, Image.Image] | None:
        """The file that this image came from, and the image as it was then."""
        return None if self._data is None else (self._data, _FracImageFile(io.BytesIO(self._data)))

    def __getstate__(self) -> Any:
        # Pillow's own state lacks the alpha of a palette's entries.
        has_alpha = self.palette is not None and self.palette.mode == "RGBA"
        return super().__getstate__(), self._data, self.getpalette("RGBA") if has_alpha else None

    def __setstate__(self, state: Any) -> None:
        entries = None
        if isinstance(state, tuple):  # Old pickles hold only Pillow's own list.
            state, self._data, entries = state
        super().__setstate__(state)
        self.text = _FracImageFile(io.BytesIO(self._data)).text if self._data else {}
        if entries:
            self.putpalette(entries, "RGBA")

    def failure(self, cause: object) -> OSError:
        """What Pillow's users catch when a file cannot be read."""
        return OSError(f"cannot read {self.filename or 'the image'!s}: {cause}")


class _Decoder(ImageFile.PyDecoder):
    _pulls_fd = True

    def decode(self, buffer: Any) -> tuple[int, int]:
        import torch

        from torchfractal.codec.decoding import decode_picture
        from torchfractal.kernels.colour import interleaved

        assert self.fd is not None
        dtype = {"I;16": torch.uint16, "I": None, "F": torch.float32}.get(self.mode, torch.uint8)
        samples = decode_picture(self.fd.read(), dtype=dtype, max_pixels=_pixel_limit()).samples
        samples = samples.int() if self.mode == "I" else samples
        if self.mode in ("RGB", "RGBA"):  # NumPy would take a third as long for this as decoding does.
            pixels: Any = interleaved(samples.contiguous().numpy())
        else:
            pixels = samples.permute(1, 2, 0).numpy().tobytes()
        self.set_as_raw(pixels, _RAW_MODES.get(self.mode, self.mode))
        return -1, 0  # finished, without error
