"""The images that a model is fitted on, streamed from a folder, a list, a dataset or a loader.

An image's side of the split, and its key, never depend on the order in which images arrive.
"""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, default_collate

from torchfractal._support.errors import check_integer, check_number, warn
from torchfractal._support.files import Readable, name_of, rereadable
from torchfractal.fitting.sharing import gather, on_every_rank, place
from torchfractal.images.picture import Picture
from torchfractal.io.folders import list_images
from torchfractal.io.inputs import as_picture

_FEWEST_TRAINING = 2
_FEWEST = _FEWEST_TRAINING + 1

# A stream of fewer images is counted and split exactly. In a longer one, chance comes close enough.
_SHORT_STREAM = 256

_IMAGE_FIELDS = ("image", "img", "images", "pixel_values")
_FILES = str, os.PathLike, Readable

Share = tuple[int, int]  # a rank, and the number of ranks
_WHOLE = (0, 1)


class ImageSource:
    """A seeded split into training and held-out images, each of which can be read again and again.

    Images come with a key, from 0 to ``2**63 − 1``: the index where the source has indices, and otherwise a
    hash of the pixels, so that a shuffling loader keeps its split from one epoch to the next.

    Args:
        source: A folder, a list of images or paths, a ``Dataset`` or a ``DataLoader``. An item may be a
            tuple that starts with the image, or a dict. An unreadable file is skipped with a warning.
        seed: Chooses the split, and the order of each epoch.
        holdout: The share of the images to hold out, above 0 and below 1.
    """

    def __init__(self, source: Any, *, seed: int = 0, holdout: float = 0.2) -> None:
        self.seed = check_integer("seed", seed, 0, 2**63 - 1)
        if not 0 < check_number("holdout", holdout, -np.inf) < 1:
            raise ValueError(f"holdout must be a share above 0 and below 1, such as 0.2; got {holdout}")
        self._items = _items_of(source)
        self._name = str(source) if isinstance(source, str | os.PathLike) else "the source"
        self._indexed = _has_indices(self._items)
        self._unreadable: set[int] = set()
        # An image is held out when its draw is below the cutoff.
        self._cutoff = self._split_indices(holdout) if self._indexed else self._split_stream(holdout)

    @classmethod
    def on_all_ranks(cls, source: Any, *, seed: int, holdout: float) -> "ImageSource":
        """Open ``source``, and raise on every rank unless all of them split it alike."""
        on_every_rank(lambda: _check_sampler(source))
        images = on_every_rank(lambda: cls(source, seed=seed, holdout=holdout))
        if len(set(gather(lambda: (images.seed, float(images._cutoff), images.counts())))) > 1:
            raise ValueError("the ranks split the images differently; give each all images and the same seed")
        return images

    def training(self, epoch: int = 0, share: Share = _WHOLE) -> Iterator[tuple[int, Picture]]:
        """The training images. A source with indices is shuffled anew for each ``epoch``."""
        return self._side(held=False, order=f"epoch {epoch}", share=share)

    def held_out(self, share: Share = _WHOLE) -> Iterator[tuple[int, Picture]]:
        """The images that are kept for scoring."""
        return self._side(held=True, order="held out", share=share)

    def counts(self, share: Share = _WHOLE) -> tuple[int, int] | tuple[None, None]:
        """How many training and held-out images to expect, unreadable ones included; None for a stream."""
        if not self._indexed:
            return None, None
        rank, ranks = share
        held = sum(self.draw(index, "split") < self._cutoff for index in range(len(self._items)))
        return len(range(rank, len(self._items) - held, ranks)), len(range(rank, held, ranks))

    def draw(self, key: int, purpose: str) -> float:
        """A number in [0, 1) that depends only on the seed, the image's key and what it is for."""
        return (_hash(f"{self.seed} {key} {purpose}".encode()) >> 10) / 2**53

    def _side(self, *, held: bool, order: str, share: Share) -> Iterator[tuple[int, Picture]]:
        def belongs(key: int) -> bool:
            return (self.draw(key, "split") < self._cutoff) == held

        rank, ranks = share
        if self._indexed:
            indices = filter(belongs, range(len(self._items)))
            images = self._read(sorted(indices, key=lambda index: self.draw(index, order))[rank::ranks])
        else:
            # By key, since each rank's loader may shuffle in its own way.
            images = (image for image in self._stream() if belongs(image[0]) and image[0] % ranks == rank)
        if (first := next(images, None)) is not None:
            yield first
            yield from images
        elif share == _WHOLE:
            raise ValueError(
                f"{self._name} gave no {'held-out' if held else 'training'} images; "
                "it must give the same images every time it is read"
            )

    def _split_indices(self, holdout: float) -> float:
        order = sorted(range(len(self._items)), key=lambda index: self.draw(index, "split"))
        self._check_variety(_fingerprint(picture) for _, picture in self._read(order))
        # Unreadable files must not use up either side's minimum.
        first, _ = next(self._read(order))
        *_, last = (index for index, _ in islice(self._read(reversed(order)), _FEWEST_TRAINING))
        count = min(max(round(holdout * len(order)), order.index(first) + 1), order.index(last))
        return self.draw(order[count], "split")

    def _split_stream(self, holdout: float) -> float:
        keys: list[int] = []
        distinct: set[int] = set()
        for key, _ in self._stream():
            keys.append(key)
            distinct.add(key)
            if len(distinct) == _SHORT_STREAM:
                return holdout
        self._check_variety(keys)
        draws = sorted(self.draw(key, "split") for key in distinct)
        return draws[min(max(round(holdout * len(draws)), 1), len(draws) - _FEWEST_TRAINING)]

    def _check_variety(self, fingerprints: Iterable[int]) -> None:
        count, distinct = 0, set()
        for fingerprint in fingerprints:
            count += 1
            distinct.add(fingerprint)
            if len(distinct) == _FEWEST:
                return
        found = f"only {count}" if count else "no readable images"
        if len(distinct) < count:
            found = f"{count}, but identical copies leave {len(distinct)}"
        raise ValueError(
            f"fitting needs at least {_FEWEST} different images, and {self._name} has {found}; add more"
        )

    def _read(self, indices: Iterable[int]) -> Iterator[tuple[int, Picture]]:
        for index in indices:
            if index in self._unreadable:
                continue
            try:
                image = _image_of(self._items[index])
            except OSError as error:  # a dataset that opens its own files
                self._skip(index, error)
                continue
            if (picture := self._picture(index, image)) is not None:
                yield index, picture

    def _stream(self) -> Iterator[tuple[int, Picture]]:
        items = self._items
        if isinstance(items, DataLoader) and items.batch_sampler is not None:
            by_default = items.collate_fn is default_collate
            items = (item for batch in items for item in _unbatched(batch, by_default))
        for image in map(_image_of, items):
            name = _hash(os.fsencode(name_of(image))) if isinstance(image, _FILES) else 0
            if (picture := self._picture(name, image)) is not None:
                yield _fingerprint(picture), picture

    def _picture(self, name: int, image: Any) -> Picture | None:
        """None for a bad file. A bad tensor is the caller's mistake, which skipping would hide."""
        try:
            return as_picture(image)
        except (OSError, ValueError) as error:
            if not isinstance(image, _FILES):
                raise
            self._skip(name, error)
            return None

    def _skip(self, name: int, error: Exception) -> None:
        if name not in self._unreadable:
            self._unreadable.add(name)
            warn(f"skipped an image: {error}")


def _items_of(source: Any) -> Any:
    if isinstance(source, str | os.PathLike):
        if Path(source).is_file():
            raise ValueError(f"{source} is one file; fitting needs a folder of images")
        return list_images(Path(source))
    if isinstance(source, Iterator) and not isinstance(source, IterableDataset):
        raise TypeError("fitting reads the images more than once; pass a list or a Dataset, not an iterator")
    if isinstance(source, Tensor | np.ndarray) and source.ndim != 4:
        raise ValueError(f"fitting needs a batch of images, with 4 dimensions; got {tuple(source.shape)}")
    if isinstance(source, Mapping | bytes) or not (isinstance(source, Iterable) or _has_indices(source)):
        raise TypeError(
            f"expected a folder, a list of images, a Dataset or a DataLoader, got {type(source).__name__}"
        )
    if isinstance(source, list | tuple):  # A pipe among them could be read only once.
        images = map(_image_of, source)
        return [rereadable(image) if isinstance(image, Readable) else image for image in images]
    return source


def _check_sampler(source: Any) -> None:
    if isinstance(source, DataLoader) and place()[1] > 1:
        samplers = source.sampler, getattr(source.batch_sampler, "sampler", None)
        if any(isinstance(sampler, DistributedSampler) for sampler in samplers):
            raise ValueError(
                "fitting shares out the images itself; pass loader.dataset, with no DistributedSampler"
            )


def _has_indices(items: Any) -> bool:
    indexable = hasattr(items, "__len__") and hasattr(items, "__getitem__")
    return indexable and not isinstance(items, IterableDataset)


def _image_of(item: Any) -> Any:
    """The image in a sample, or the images in a collated batch, without the labels."""
    if isinstance(item, Mapping):
        for field in _IMAGE_FIELDS:
            if field in item:
                return item[field]
        images = [value for value in item.values() if _has_pixels(value)]
        if len(images) != 1:
            raise ValueError(f'cannot tell which of {list(item)} is the image; name it "image"')
        return images[0]
    if isinstance(item, tuple | list) and item and not isinstance(item, Picture):
        return item[0]
    return item


def _unbatched(batch: Any, by_default: bool) -> Iterable[Any]:
    """The samples of a batch. Images of unequal sizes are often collated as a plain list of samples."""
    if isinstance(batch, list | tuple) and not by_default:
        images = [_image_of(sample) for sample in batch]
        if all(_has_pixels(image) and getattr(image, "ndim", 3) < 4 for image in images):
            return images
        if all(isinstance(image, str | os.PathLike) for image in images) and isinstance(batch, list):
            return images
    samples: Iterable[Any] = _image_of(batch)
    # A batch of bare paths is collated into a list, of which the first is not a field.
    return batch if isinstance(samples, str) else samples


def _has_pixels(value: Any) -> bool:
    return isinstance(value, Image.Image) or (isinstance(value, Tensor | np.ndarray) and value.ndim >= 2)


def _fingerprint(picture: Picture) -> int:
    pixels = picture.pixels.cpu().numpy()
    return _hash(str(pixels.shape).encode() + pixels.tobytes())


def _hash(data: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(data, digest_size=8).digest(), "little") >> 1
