"""Training from ``.frac`` files, in folders or in WebDataset shards."""

import copy
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.datasets import DatasetFolder

from torchfractal._support.errors import warn
from torchfractal.codec.code import FractalCode, naming, opened, read_lazily
from torchfractal.codec.decoding import decode
from torchfractal.images.levels import cast
from torchfractal.images.modes import Mode, check_has_mode, check_mode, in_mode
from torchfractal.images.view import check_scale
from torchfractal.io.signatures import LENGTH, is_frac, is_image
from torchfractal.transforms.decoders import CenterDecode, CropDecoder
from torchfractal.transforms.samples import mapped

__all__ = ["FractalFolder", "webdataset_handler"]


class FractalFolder(DatasetFolder):  # type: ignore[misc]
    """``ImageFolder`` for ``root/CLASS/**/*.frac``. An item is a decoded ``[C, H, W]`` tensor and its class.

    Extensions match in any case, and hidden files and folders are skipped. A damaged file raises a
    ``FormatError`` that names it.

    Args:
        root: The folder that holds one folder a class.
        transform: Applied to each tensor.
        target_transform: Applied to each class index.
        scale: Decode this many times as large, as ``decode`` does.
        decoder: Takes each file's ``FractalCode`` in place of ``decode``, as ``RandomResizedDecode`` does. It
            excludes ``scale``.
        mode: ``"RGB"`` converts every image to three channels of uint8, as ``ImageFolder`` does. ``"L"`` and
            ``"RGBA"`` are as in ``decode``. None gives each the channels and the depth of its file.
        allow_empty: Accept classes that have no files.

    Example:
        >>> os.makedirs("coded/cats")
        >>> torchfractal.encode(torch.rand(3, 64, 96)).save("coded/cats/1.frac")
        >>> decoder = torchfractal.transforms.RandomResizedDecode(32)
        >>> image, label = torchfractal.datasets.FractalFolder("coded", decoder=decoder)[0]
        >>> image.shape, label
        (torch.Size([3, 32, 32]), 0)
    """

    def __init__(
        self,
        root: str | os.PathLike[str],
        transform: Callable[[Tensor], Any] | None = None,
        target_transform: Callable[[int], Any] | None = None,
        *,
        scale: float = 1,
        decoder: Callable[[FractalCode], Any] | None = None,
        mode: str | None = None,
        allow_empty: bool = False,
    ) -> None:
        root = Path(root).expanduser()
        super().__init__(
            root,
            partial(_load, _decoder_of(scale, decoder, check_mode(mode))),
            transform=transform,
            target_transform=target_transform,
            is_valid_file=partial(_is_sample, root),
            allow_empty=True,  # torchvision's own error would not name the extension
        )
        self.imgs = self.samples
        filled = set(self.targets)
        empty = [name for name, index in self.class_to_idx.items() if index not in filled]
        if empty and not allow_empty:
            raise FileNotFoundError(
                f"{root} has no .frac files for {', '.join(empty)}; "
                "make them with `torchfractal encode` without --keep-names, or pass allow_empty=True"
            )

    def find_classes(self, directory: str | Path) -> tuple[list[str], dict[str, int]]:
        folders = (path for path in Path(directory).iterdir() if path.is_dir())
        classes = sorted(folder.name for folder in folders if not folder.name.startswith("."))
        if not classes:
            raise FileNotFoundError(f"{directory} has no class folders; lay files out as CLASS/NAME.frac")
        return classes, {name: index for index, name in enumerate(classes)}


def webdataset_handler(
    scale: float = 1, *, decoder: Callable[[FractalCode], Any] | None = None
) -> Callable[[str, bytes], Any]:
    """Decode the fields of a WebDataset sample that are named like ``frac`` or ``png.frac``, each by itself.

    A random ``decoder`` would give each field a crop of its own, so a sample with several images gets a
    warning. Give whole samples to the decoder instead, with ``dataset.map(decoder)``.

    Args:
        scale: Decode this many times as large, as ``decode`` does.
        decoder: Takes each field's ``FractalCode`` in place of ``decode``. It excludes ``scale``.

    Returns:
        A handler for ``WebDataset.decode``, which gives ``[C, H, W]`` tensors and passes other fields on.
    """
    handler = partial(_handle, _decoder_of(scale, decoder, None))
    return handler if decoder is None or isinstance(decoder, CenterDecode) else _WarningOfPairs(handler)


class _WarningOfPairs:
    """A WebDataset handler that warns if a sample has another image beside one that it crops.

    It sees only one field at a time, so it takes a name that comes again for the start of the next sample.
    """

    def __init__(self, handler: Callable[[str, bytes], Any]) -> None:
        self._handler, self._fields = handler, dict[str, bytes]()

    def __call__(self, key: str, data: bytes) -> Any:
        if key in self._fields:
            self._fields.clear()
        self._fields[key] = bytes(data[:LENGTH])
        images = [name for name, start in self._fields.items() if is_frac(start) or is_image(start)]
        if images[1:] and key in images and any(map(is_frac, self._fields.values())):
            warn(
                f"webdataset_handler decodes each field by itself, so if {' and '.join(sorted(images))} "
                "belong to one sample, they do not get the same crop; use dataset.decode().map(decoder)"
            )
        return self._handler(key, data)


def _decoder_of(
    scale: float, decoder: Callable[[FractalCode], Any] | None, mode: Mode | None
) -> Callable[[FractalCode], Any]:
    """The function that turns a code into an item. Its arguments are checked here, and not in a worker."""
    scale = check_scale(scale)
    if decoder is None:
        return partial(_decode, scale=scale, mode=mode)
    if not callable(decoder) or isinstance(decoder, type):
        raise TypeError(
            f"decoder must be called with a FractalCode, as RandomResizedDecode(224) is, got {decoder!r}"
        )
    if scale != 1:
        raise ValueError(
            f"give either scale or decoder, got scale={scale:g} too; let the decoder choose the size"
        )
    if mode is None:
        return decoder
    if not isinstance(decoder, CropDecoder):
        return partial(_decode_and_convert, decoder, mode)
    if decoder.mode not in (None, mode):
        raise ValueError(f'give one mode, got mode="{mode}" and a decoder with mode="{decoder.mode}"')
    decoder = copy.copy(decoder)
    decoder.mode = mode
    return decoder


def _decode(code: FractalCode, scale: float, mode: Mode | None) -> Tensor:
    image = decode(code, scale, mode=mode, indices=code.labels)
    return tv_tensors.Mask(image) if code.labels else image


def _decode_and_convert(decoder: Callable[[FractalCode], Any], mode: Mode, code: FractalCode) -> Any:
    """What a caller's own decoder gives, with each image in it converted to a mode."""

    def convert(image: Any) -> Any:
        if not isinstance(image, Tensor) or image.ndim != 3 or code.labels:
            return image
        check_has_mode(mode, len(image), code.dtype)
        return in_mode(cast(image, 65535, torch.uint8) if image.dtype == torch.uint16 else image, mode)

    return mapped(convert, decoder(code))


def _load(decoder: Callable[[FractalCode], Any], path: str) -> Any:
    with naming(path):
        return decoder(opened(read_lazily(path)))


def _handle(decoder: Callable[[FractalCode], Any], key: str, data: bytes) -> Any:
    return decoder(opened(bytes(data))) if key.rpartition(".")[2].lower() == "frac" else None


def _decode_field(scale: float, key: str, data: bytes) -> Tensor | None:
    """The handlers that releases 1.0 and 2.0 pickled name this."""
    return _handle(partial(decode, scale=scale), key, data)


def _is_sample(root: Path, path: str) -> bool:
    parts = Path(path).relative_to(root).parts
    return path.lower().endswith(".frac") and not any(part.startswith(".") for part in parts)
