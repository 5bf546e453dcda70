"""Storing a sample's images in some way, and measuring their bytes, their loading and a model's response."""

import io
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import torch
import torchvision
from PIL import Image
from torch import Tensor
from torchvision.transforms import v2

from torchfractal._support.errors import warn
from torchfractal._support.files import named_file
from torchfractal._support.progress import track
from torchfractal.codec.decoding import decode
from torchfractal.codec.encoding import encode
from torchfractal.comparison import peers
from torchfractal.comparison.curves import OURS
from torchfractal.comparison.features import Response
from torchfractal.comparison.model_result import JPEG, SOURCES, Row
from torchfractal.comparison.sampling import ImageFile, Sample
from torchfractal.images.levels import cast
from torchfractal.images.masks import looks_like_a_mask
from torchfractal.images.modes import in_mode
from torchfractal.images.picture import Picture, converted, peak
from torchfractal.io.adjustments import Adjustments
from torchfractal.io.files import naming_source, read_image, read_stored
from torchfractal.io.pillow import from_pil, to_pil
from torchfractal.methods import Adaptive
from torchfractal.transforms import RandomResizedDecode

_LOADS = 3  # Each file's loading counts with the best of this many times.
_STEADY_DB = 40  # Two runs on one image must be this alike, which is far more than JPEG at 90 is.
_DECODE, _CROP = RandomResizedDecode(224, mode="RGB"), v2.RandomResizedCrop(224)


class Measurer:
    """The pictures of a sample, and the response to them against which each way to store them is measured.

    Attributes:
        pictures: As ``encode`` would code them. Files that cannot be read or look like masks are not here.
        masks: The names of those that look like masks.
        has_reduced: Whether the short side made any picture smaller.
    """

    def __init__(
        self, sample: Sample, short_side: int | None, respond: Callable[[Iterable[Tensor]], Response]
    ) -> None:
        """``respond`` gives the model's response to some uint8 RGB images."""
        self._sample, self._respond = sample, respond
        self.pictures, self.masks, self._sources = list[Picture](), list[str](), list[ImageFile]()
        self.has_reduced = False
        for name, data in track(sample.files, "Reading"):
            try:
                stored = read_stored(file := named_file(data, name), lossless=False, metadata=False)
                if looks_like_a_mask(stored.pixels, name):
                    self.masks.append(name)
                    continue
                with naming_source(file):
                    self.pictures.append(_checked(converted(Adjustments(short_side)(stored))))
                self._sources.append(ImageFile(name, data))
                self.has_reduced |= self.pictures[-1].pixels[0].numel() < stored.pixels[0].numel()
            except ValueError as error:
                warn(f"{error}; it is left out of the comparison")
        if not self.pictures and self.masks:
            raise ValueError(
                f"every image that was drawn looks like a mask, such as {self.masks[0]}, and masks are not "
                "measured; give photographs, or draw more samples"
            )
        if not self.pictures:
            raise ValueError(f"none of the {len(sample.files)} files that were drawn is a readable picture")
        first, again = (respond(map(_as_rgb, self.pictures[:2])) for _ in range(2))
        if first.features.shape != again.features.shape or again.fidelity(first) < _STEADY_DB:
            raise ValueError(
                "the model gives different outputs for the same image; call its eval(), and use a transform "
                "that is not random"
            )
        self._original = respond(map(_as_rgb, track(self.pictures, "Originals")))

    def sources(self) -> Row:
        """The row of the files as they are."""
        return self._row(SOURCES, None, [file.data for file in self._sources], _crop_of_other_format, None)

    def jpeg(self, quality: int) -> Row:
        """The row of JPEG files at a quality."""
        images = (_as_rgb(picture)[: 1 if len(picture.pixels) < 3 else 3] for picture in self.pictures)
        files = [peers.JPEG.encode(to_pil(image), quality) for image in images]
        decoded = (
            from_pil(peers.JPEG.decode(data, "RGB")).pixels for data in track(files, f"JPEG at {quality}")
        )
        return self._row(JPEG, quality, files, _crop_of_other_format, self._respond(decoded))

    def ours(self, method: Adaptive, quality: int) -> Row:
        """The row of ``.frac`` files at a quality."""
        pictures = track(self.pictures, f"Encoding at {quality}")
        files = [encode(picture, method, quality=quality).to_bytes() for picture in pictures]
        decoded = (decode(data, mode="RGB") for data in track(files, f"Quality {quality}"))
        return self._row(OURS, quality, files, _DECODE, self._respond(decoded))

    def _row(
        self,
        codec: str,
        quality: int | None,
        files: Sequence[bytes],
        load: Callable[[bytes], object],
        found: Response | None,
    ) -> Row:
        before, after = sum(len(file.data) for file in self._sources), sum(map(len, files))
        stored = dict(zip(self._sources, files, strict=True))
        # Masks and unreadable files are taken to keep their size.
        sizes = [len(stored.get(file, file.data)) for file in self._sample.files]
        return Row(
            codec,
            quality,
            bytes=after / len(files),
            share=after / before,
            total=self._sample.total_bytes(sizes),
            fidelity=found.fidelity(self._original) if found else None,
            agreement=found.agreement(self._original) if found else None,
            seconds=_seconds_to_load(load, files),
        )


def _checked(picture: Picture) -> Picture:
    if len(picture.pixels) > 4 or picture.shift or picture.nodata is not None:
        raise ValueError("it holds measurements, and a model is given RGB")
    return picture


def _as_rgb(picture: Picture) -> Tensor:
    return in_mode(cast(picture.pixels, peak(picture.pixels), torch.uint8), "RGB")


def _crop_of_other_format(data: bytes) -> object:
    """A random crop of an image file, by torchvision's decoders if they take it, as the quickest."""
    with suppress(AttributeError, RuntimeError):
        return _CROP(torchvision.io.decode_image(torch.frombuffer(bytearray(data), dtype=torch.uint8), "RGB"))
    with suppress(OSError, ValueError):
        return _CROP(Image.open(io.BytesIO(data)).convert("RGB"))
    return _CROP(read_image(io.BytesIO(data)))


def _seconds_to_load(load: Callable[[bytes], object], files: Sequence[bytes]) -> float:
    """The mean time to load a crop. All codecs get the same crops, and the caller's generator is kept."""
    seconds = torch.empty(_LOADS, len(files), dtype=torch.float64, device="cpu")
    with warnings.catch_warnings(), torch.random.fork_rng([]):
        warnings.simplefilter("ignore")  # Reading has said all there is to say.
        for times in seconds:
            torch.default_generator.manual_seed(0)
            for number, data in enumerate(files):
                started = time.perf_counter()
                load(data)
                times[number] = time.perf_counter() - started
    return seconds.amin(0).mean().item()
