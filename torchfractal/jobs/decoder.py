"""The command line's decoder: a ``.frac`` file to an image file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from torchfractal._support.errors import warn
from torchfractal._support.files import InputFile, OutputFile, named_file
from torchfractal.codec.code import FractalCode, file_of, naming, opened, read_lazily
from torchfractal.codec.decoding import decode_picture
from torchfractal.codec.request import code_in
from torchfractal.images.picture import Picture
from torchfractal.images.view import View
from torchfractal.io.extensions import format_of, suffix_in
from torchfractal.io.files import write_picture
from torchfractal.io.formats import default_suffix
from torchfractal.jobs.coders import Coded
from torchfractal.jobs.memory import DECODING, needed_memory


@dataclass(frozen=True)
class Decoder:
    """Converts ``.frac`` files with one set of flags."""

    view: View
    passes: int | None
    max_pixels: int | None
    device: str | None
    suffix: str | None = None  # of the format that is asked for
    quality: int | None = None

    def __call__(self, source: InputFile, name: str, outputs: Sequence[str]) -> Coded:
        code = self.open(source)
        picture = self.decode(code, source)
        suffixes, usual = [suffix_in(output) for output in outputs], image_suffix(code)
        fallback = max(
            (at for at, suffix in enumerate(suffixes) if suffix == usual), default=len(outputs) - 1
        )
        choice = 0 if self.suffix else fallback
        try:
            data = self._serialised(picture, code, suffixes[choice])
        except ValueError as error:
            if choice == fallback:
                raise
            if not code.labels:  # Nobody wants those in another format.
                warn(f"{str(error).partition(';')[0]}, so it is written as {suffixes[fallback]}")
            choice, data = fallback, self._serialised(picture, code, suffixes[fallback])
        return Coded(data, choice, code.bpp, code.labels)

    def memory(self, source: Path | bytes) -> int:
        try:
            if isinstance(source, Path) and not source.is_file():  # Opening a pipe would wait for ever.
                return needed_memory(0)
            file = file_of(
                opened(source if isinstance(source, bytes) else read_lazily(source), self.max_pixels)
            )
        except (OSError, ValueError):  # Decoding will report it.
            return needed_memory(0)
        channels, output = file.header.shape[0], math.prod(self.view.output_size(*file.shape[1:]))
        # At another size, the output is first made of floats.
        itemsize = file.dtype.itemsize if self.view.scale == 1 and not self.view.size else 4
        whole = DECODING * math.prod(file.shape) if file.whole else 0
        return needed_memory(channels * output * itemsize, whole)

    def open(self, source: InputFile) -> FractalCode:
        """The code in a file, opened as ``decode`` would open it for this view."""
        with naming(source):
            return code_in(source, self.view, self.max_pixels)

    def decode(self, code: FractalCode, source: InputFile, progress: bool = False) -> Picture:
        """The picture of a code, with errors that name its ``source``."""
        with naming(source):
            return decode_picture(
                code,
                self.view,
                self.device,
                passes=self.passes,
                max_pixels=self.max_pixels,
                progress=progress,
            )

    def write(self, picture: Picture, code: FractalCode, target: OutputFile, suffix: str | None) -> None:
        """Write a code's picture in the format of an extension, or else in that of the target."""
        file_format = format_of(suffix or "")
        write_picture(picture, target, file_format=file_format, quality=self.quality)
        is_lossy = file_format in ("JPEG", "AVIF") or (file_format == "WEBP" and self.quality)
        if is_lossy and file_of(code).is_exact():
            warn(f"{file_format} changes the values of this exact image; to keep them, leave out --format")

    def _serialised(self, picture: Picture, code: FractalCode, suffix: str) -> bytes:
        file = named_file(b"", f"a {suffix} file")
        self.write(picture, code, file, suffix)
        return file.getvalue()


def image_suffix(code: FractalCode) -> str:
    """The extension that the decoded image gets unless another is asked for."""
    return default_suffix(code.shape[0], code.dtype, file_of(code).header.records.palette)
