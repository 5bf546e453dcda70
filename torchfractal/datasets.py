"""Training from ``.frac`` files, in folders or in WebDataset shards."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor
from torchvision.datasets import DatasetFolder

from torchfractal.codec.code import FractalCode, naming, read_lazily
from torchfractal.codec.decoding import decode
from torchfractal.images.view import check_scale

__all__ = ["FractalFolder", "webdataset_handler"]


class FractalFolder(DatasetFolder):  # type: ignore[misc]
    """``ImageFolder`` for ``root/CLASS/**/*.frac``. An item is a decoded ``[C, H, W]`` tensor and its class.

    Extensions match in any case, and hidden files and folders are skipped. A damaged file raises a
    ``FormatError`` that names it.

    Args:
        root: The folder that holds one folder a class.
        transform: Applied to each tensor, which has the channels and depth of its file. Unlike
            ``ImageFolder``, this does not convert to RGB; ``v2.RGB()`` does.
        target_transform: Applied to each class index.
        scale: Decode this many times as large, as ``decode`` does.
        decoder: Takes each file's ``FractalCode`` in place of ``decode``, as ``RandomResizedDecode`` does. It
            excludes ``scale``.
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
        allow_empty: bool = False,
    ) -> None:
        root = Path(root).expanduser()
        super().__init__(
            root,
            partial(_load, _decoder_of(scale, decoder)),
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
                "make them with `torchfractal encode`, or pass allow_empty=True"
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
    """Decode the fields of a WebDataset sample that are named like ``frac`` or ``png.frac``.

    Args:
        scale: Decode this many times as large, as ``decode`` does.
        decoder: Takes each field's ``FractalCode`` in place of ``decode``. It excludes ``scale``.

    Returns:
        A handler for ``WebDataset.decode``, which gives ``[C, H, W]`` tensors and passes other fields on.
    """
    return partial(_handle, _decoder_of(scale, decoder))


def _decoder_of(scale: float, decoder: Callable[[FractalCode], Any] | None) -> Callable[[FractalCode], Any]:
    """The arguments are checked here, and not later in a worker."""
    scale = check_scale(scale)
    if decoder is None:
        return partial(decode, scale=scale)
    if not callable(decoder) or isinstance(decoder, type):
        raise TypeError(
            f"decoder must be called with a FractalCode, as RandomResizedDecode(224) is, got {decoder!r}"
        )
    if scale != 1:
        raise ValueError(
            f"give either scale or decoder, got scale={scale:g} too; let the decoder choose the size"
        )
    return decoder


def _load(decoder: Callable[[FractalCode], Any], path: str) -> Any:
    with naming(path):
        return decoder(FractalCode(read_lazily(path)))


def _handle(decoder: Callable[[FractalCode], Any], key: str, data: bytes) -> Any:
    return decoder(FractalCode(bytes(data))) if key.rpartition(".")[2].lower() == "frac" else None


def _decode_field(scale: float, key: str, data: bytes) -> Tensor | None:
    """The handlers that releases 1.0 and 2.0 pickled name this."""
    return _handle(partial(decode, scale=scale), key, data)


def _is_sample(root: Path, path: str) -> bool:
    parts = Path(path).relative_to(root).parts
    return path.lower().endswith(".frac") and not any(part.startswith(".") for part in parts)
