"""One of the files that a shard holds."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias


class Member(NamedTuple):
    """A file in a tar archive, or a cell of bytes in a table. It can be read until the next is asked for."""

    name: str  # only ever a name: it may be absolute, or lead upwards
    size: int
    start: bytes  # its first bytes, which tell its format
    read: Callable[[], bytes]
    is_image: bool = False  # whether it is known to be one, whatever its name
    sample: tuple[str, ...] = ()  # the names of all the members of its sample, which a new name must avoid


Takes: TypeAlias = Callable[[Member], bool]  # says whether a member is one to convert

# Gives each member's new name and contents in turn, or None to keep it. It may read a few members ahead.
Convert: TypeAlias = Callable[[Iterator[Member]], Iterator[tuple[str, bytes] | None]]
