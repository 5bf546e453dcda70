"""Which files a job converts, and what it calls their outputs. Nothing here imports torch.

Each source gets a name for every format that its output may need, the preferred one first.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Protocol

from torchfractal.io.extensions import format_of, image_suffixes, names_an_image, suffix_in
from torchfractal.io.signatures import is_frac, is_image, is_point_cloud
from torchfractal.shards import Member

_FRAC = ".frac"

Outputs = dict[str, tuple[str, ...]]


class Naming(Protocol):
    """One command's rules for the names of files, in a folder or in a shard."""

    @property
    def sources(self) -> str:
        """What a message calls the files that it converts."""

    def takes_file(self, name: str, start: Callable[[], bytes]) -> bool:
        """Whether it converts a folder's file, whose first bytes ``start`` reads."""

    def takes_member(self, member: Member) -> bool:
        """Whether it converts a shard's member."""

    def for_dataset(self, names: Iterable[str]) -> "Naming":
        """The rules for a folder or a shard whose sources have these names."""

    def outputs(self, sources: Sequence[str]) -> Outputs:
        """The names for each source's output. No two sources share one."""


@dataclass(frozen=True)
class EncodedNames:
    """An output has its source's whole name, so that no two can collide, and then ``.frac``."""

    keep_names: bool = False
    takes_arrays: bool = True  # whether a folder's .npy files are images, even if they are no labels
    labels: tuple[str, ...] = ()  # globs
    sources = "images"

    def takes_file(self, name: str, start: Callable[[], bytes]) -> bool:
        if suffix_in(name) == ".pcd" and is_point_cloud(start()):
            return False
        return suffix_in(name) in image_suffixes() or self._takes_array(name, self.takes_arrays)

    def takes_member(self, member: Member) -> bool:
        name = member.name
        is_named = suffix_in(name) in image_suffixes() if is_image(member.start) else names_an_image(name)
        # In a shard, an array is seldom an image: it holds boxes, key points or an embedding.
        return member.is_image or ((is_named or self._takes_array(name, False)) and not _is_hidden(name))

    def for_dataset(self, names: Iterable[str]) -> "EncodedNames":
        return self

    def outputs(self, sources: Sequence[str]) -> Outputs:
        return {source: (source if self.keep_names else source + _FRAC,) for source in sources}

    def _takes_array(self, name: str, takes_any: bool) -> bool:
        # Under its own name, an array would be opened by NumPy, and not through Pillow.
        if suffix_in(name) != ".npy" or self.keep_names:
            return False
        return takes_any or any(matches(name, glob) for glob in self.labels)


@dataclass(frozen=True)
class DecodedNames:
    """An output has its source's name without ``.frac``, and the extension of its format if that lacks it."""

    suffix: str | None = None  # of the format that is asked for
    restores: bool = False  # whether each image gets the format that its name had, instead
    sources = ".frac files"

    def takes_file(self, name: str, start: Callable[[], bytes]) -> bool:
        return suffix_in(name) == _FRAC or (suffix_in(name) in image_suffixes() and is_frac(start()))

    def takes_member(self, member: Member) -> bool:
        if member.is_image:
            return is_frac(member.start)
        return not _is_hidden(member.name) and self.takes_file(member.name, lambda: member.start)

    def for_dataset(self, names: Iterable[str]) -> "DecodedNames":
        """Asking for JPEG from a dataset that had JPEG files is the way back, so all its names return."""
        formats = (format_of(suffix_in(_stem(name))) for name in names)
        return replace(self, restores=format_of(self.suffix or "") == "JPEG" and "JPEG" in formats)

    def outputs(self, sources: Sequence[str]) -> Outputs:
        """Outputs that could collide keep ``.frac`` in their names."""
        stems = {source: _stem(source) for source in sources}
        while True:
            names = {source: self._names(stem) for source, stem in stems.items()}
            # Some file systems take a.PNG and a.png for one file.
            uses = Counter(name.lower() for outputs in names.values() for name in outputs)
            clashing = [source for source in sources if any(uses[name.lower()] > 1 for name in names[source])]
            longer = {source: source for source in clashing if len(stems[source]) < len(source)}
            if not longer:  # Those that have no .frac to keep get one, all but the first of each clash.
                first = {name: source for source in reversed(clashing) for name in names[source]}
                later = (
                    source for source in clashing if any(first[name] != source for name in names[source])
                )
                longer = {source: stems[source] + _FRAC for source in later}
            if not longer:
                return names
            stems |= longer

    def _names(self, stem: str) -> tuple[str, ...]:
        own = suffix_in(stem)
        usual = (
            (stem,)
            if own == ".npy"
            else (stem if own == ".png" else f"{stem}.png", f"{stem}.tiff", f"{stem}.npy")
        )
        if self.suffix is None:
            return usual
        is_restored = format_of(own) == format_of(self.suffix) or (
            self.restores and own != _FRAC and format_of(own)
        )
        return tuple(dict.fromkeys([stem if is_restored else stem + self.suffix, *usual]))


def matches(name: str, glob: str) -> bool:
    """Whether a glob matches a path, or some of its parts in a row: ``masks`` and ``*.png`` both can.

    So does the name of a WebDataset field, as ``mask.png`` is for ``0001.mask.png``.
    """
    name, glob = name.lower(), glob.lower().removeprefix("./").strip("/")
    return fnmatchcase(f"/{name}/", f"*/{glob}/*") or name.rpartition("/")[2].partition(".")[2] == glob


def _stem(name: str) -> str:
    return name[: -len(_FRAC)] if suffix_in(name) == _FRAC else name


def _is_hidden(name: str) -> bool:
    """Whether it is a file such as the ``._1.jpg`` that macOS puts beside ``1.jpg``."""
    return name.rpartition("/")[2].startswith(".")
