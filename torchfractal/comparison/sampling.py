"""A random sample of the images in folders and shards, and an estimate of the bytes of them all."""

import heapq
import math
import random
import statistics
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from torchfractal._support.progress import track
from torchfractal.io.folders import list_images_and_shards
from torchfractal.jobs.names import EncodedNames
from torchfractal.shards import check_not_compressed, is_shard, shard_format

_MOST_SHARDS = 16  # that are read; the others are taken to be like them


class ImageFile(NamedTuple):
    """One image of a dataset."""

    name: str
    data: bytes


class Sample(NamedTuple):
    """Some of a dataset's images, and its size."""

    files: list[ImageFile]
    image_count: float  # of the whole dataset
    image_bytes: float  # of all its images
    other_bytes: float  # of whatever else its shards hold

    def total_bytes(self, sizes: Sequence[int]) -> int:
        """The size to expect of the dataset, if the ``files`` come to have these sizes.

        This is the regression estimator. A new size may be in proportion to the old one, or after reduction
        hardly depend on it, and the slope says where between those this sample lies.
        """
        old = [len(file.data) for file in self.files]
        proportion = sum(sizes) / sum(old)
        slope = statistics.linear_regression(old, sizes).slope if len(set(old)) > 1 else proportion
        unseen = self.image_bytes - self.image_count * statistics.fmean(old)
        images = self.image_count * statistics.fmean(sizes) + min(max(slope, 0), proportion) * unseen
        return round(images + self.other_bytes)


class _Candidate(NamedTuple):
    name: str
    size: int
    read: Callable[[], bytes]
    weight: float = 1  # how many images of the dataset it stands for


def sample_of(sources: Sequence[Path], count: int) -> Sample:
    """Draw up to ``count`` images from some folders, shards and image files. It is the same each time."""
    images, shards = _files_in(sources)
    generator, image_count, image_bytes = random.Random(0), 0.0, 0.0
    chosen: list[tuple[float, str, bytes]] = []
    for candidate in _candidates(images, shards, generator):
        image_count += candidate.weight
        image_bytes += candidate.size * candidate.weight
        # Weighted reservoir sampling: the highest keys are kept, and a weight makes a key higher.
        key = math.log(1 - generator.random()) / candidate.weight
        if len(chosen) < count:
            heapq.heappush(chosen, (key, candidate.name, candidate.read()))
        elif key > chosen[0][0]:
            heapq.heapreplace(chosen, (key, candidate.name, candidate.read()))
    if not chosen:
        raise FileNotFoundError(
            f"there are no images in {', '.join(map(str, sources))}; give a dataset that is not yet converted"
        )
    total = sum(path.stat().st_size for path in images + shards)
    files = sorted(ImageFile(name, data) for _, name, data in chosen)
    return Sample(files, image_count, image_bytes, max(total - image_bytes, 0))


def _files_in(sources: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """The image files and the shards that the sources are or hold."""
    images, shards = list[Path](), list[Path]()
    for source in sources:
        if source.is_dir():
            its_images, its_shards = list_images_and_shards(source)
            images += filter(Path.is_file, its_images)
            shards += its_shards
        elif source.is_file():
            check_not_compressed(source)
            (shards if is_shard(source) else images).append(source)
        else:
            raise FileNotFoundError(f"{source} does not exist")
    return images, shards


def _candidates(images: list[Path], shards: list[Path], generator: random.Random) -> Iterator[_Candidate]:
    for path in images:
        yield _Candidate(str(path), path.stat().st_size, path.read_bytes)
    read = generator.sample(shards, min(len(shards), _MOST_SHARDS))
    weight = sum(path.stat().st_size for path in shards) / max(sum(path.stat().st_size for path in read), 1)
    for shard in track(read, "Sampling shards"):
        for member in filter(EncodedNames().takes_member, shard_format(shard).members(shard)):
            yield _Candidate(f"{shard}/{member.name}", member.size, member.read, weight)
