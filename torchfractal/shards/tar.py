"""WebDataset shards: uncompressed tar archives. What is not replaced is copied byte for byte."""

import copy
import itertools
import posixpath
import tarfile
from collections.abc import Generator, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

from torchfractal._support.errors import warn
from torchfractal.io import signatures
from torchfractal.shards.member import Convert, Member, Takes

_CHUNK = 1 << 20  # bytes copied at a time
_COMPRESSED = b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"  # gzip, bzip2, xz and Zstandard


class _Entry(NamedTuple):
    """Anything in an archive: a file, a folder or a link."""

    info: tarfile.TarInfo
    end: int  # the offset at which the next entry starts
    member: Member | None = None  # if it is a file


def members(shard: Path) -> Generator[Member, None, None]:
    """Yield the files of an archive."""
    yield from (entry.member for entry in _entries(shard) if entry.member)


def rewrite(shard: Path, target: Path, takes: Takes, convert: Convert) -> None:
    """Copy an archive, with some members converted. Links follow a member's new name."""
    # This reads every header, so damage is found before any work is spent.
    linked, renamed, position = _link_targets(shard), dict[str, str](), 0
    replacements = convert(filter(takes, members(shard)))
    with shard.open("rb") as source, target.open("wb") as output:
        for info, end, member in _entries(shard):
            name = posixpath.normpath(info.name)
            if member and takes(member) and (replacement := next(replacements)):
                header, data = _renamed(info, replacement[0]), replacement[1]
                header.type, header.size = tarfile.REGTYPE, len(data)
                if name in linked and header.name != info.name:
                    renamed[name] = header.name
                    if linked[name] < info.offset:
                        warn(f"a link to {info.name} comes before it, so leads nowhere; add --keep-names")
            elif (old := _target_of(info)) in renamed:
                header, data = _relinked(info, posixpath.basename(renamed[old])), b""
            else:
                continue
            _copy(source, output, position, info.offset)
            output.write(header.tobuf(tarfile.PAX_FORMAT) + data + bytes(-len(data) % tarfile.BLOCKSIZE))
            position = end
        _copy(source, output, position, shard.stat().st_size)
        output.write(bytes(-output.tell() % tarfile.RECORDSIZE))


def _entries(shard: Path) -> Iterator[_Entry]:
    """All entries, a sample at a time. As in WebDataset, a sample's names are alike up to their first dot."""
    with _opened(shard) as archive:
        for _, group in itertools.groupby(_headers(archive, shard), lambda entry: _key_of(entry.info.name)):
            sample = list(group)
            names = tuple(entry.info.name for entry in sample)
            for entry in sample:
                read = partial(_read, archive, entry.info)
                is_file = entry.info.isreg()
                member = (
                    Member(entry.info.name, entry.info.size, read(signatures.LENGTH), read, sample=names)
                    if is_file
                    else None
                )
                yield entry._replace(member=member)


def _link_targets(shard: Path) -> dict[str, int]:
    """The names that links lead to, each with the offset of its first link. This checks every header."""
    targets: dict[str, int] = {}
    with _opened(shard) as archive:
        for entry in _headers(archive, shard):
            if target := _target_of(entry.info):
                targets.setdefault(target, entry.info.offset)
    return targets


def _opened(shard: Path) -> tarfile.TarFile:
    try:
        return tarfile.open(shard, "r:")
    except tarfile.TarError as error:
        with shard.open("rb") as file:
            cause = "it is compressed; decompress it first" if file.read(8).startswith(_COMPRESSED) else error
        raise ValueError(f"cannot read {shard} as a tar archive: {cause}") from None


def _headers(archive: Any, shard: Path) -> Iterator[_Entry]:
    """Each header of an archive, which must end as a whole one does."""
    try:
        while (info := archive.next()) is not None:
            archive.members.clear()  # It would keep them all.
            yield _Entry(info, archive.offset)
    except tarfile.TarError as error:
        raise ValueError(f"{shard} is truncated or damaged: {error}") from None
    # tarfile takes a damaged or missing header for the end, which is truly marked by zeros and nothing else.
    archive.fileobj.seek(archive.offset)
    chunks = iter(partial(archive.fileobj.read, _CHUNK), b"")
    if any(chunk.strip(b"\0") for chunk in chunks):
        raise ValueError(f"{shard} is damaged: what follows its first {archive.offset:,} bytes is no member")
    if archive.fileobj.tell() < archive.offset + tarfile.BLOCKSIZE:
        raise ValueError(f"{shard} is truncated: it lacks the mark that ends a tar archive")


def _read(archive: tarfile.TarFile, info: tarfile.TarInfo, size: int = -1) -> bytes:
    file = archive.extractfile(info)
    assert file is not None
    return file.read(size)


def _key_of(name: str) -> tuple[str, str]:
    folder, base = posixpath.split(name)
    return folder, base.partition(".")[0]


def _target_of(info: tarfile.TarInfo) -> str:
    """The name of the member that a link leads to; empty if this is no link."""
    if info.issym():
        return posixpath.normpath(posixpath.join(posixpath.dirname(info.name), info.linkname))
    return posixpath.normpath(info.linkname) if info.islnk() else ""


def _renamed(info: tarfile.TarInfo, name: str) -> tarfile.TarInfo:
    """A copy of a header under another name, without the extended fields that would overrule a change."""
    header = copy.copy(info)
    header.name = name
    header.pax_headers = {
        key: value
        for key, value in info.pax_headers.items()
        if key not in ("path", "linkpath", "size") and not key.startswith("GNU.sparse.")
    }
    return header


def _relinked(info: tarfile.TarInfo, base: str) -> tarfile.TarInfo:
    """A link whose target now has this base name. If it had the target's extension, it gets the new one."""
    folder, old = posixpath.split(info.linkname)
    stem = posixpath.splitext(posixpath.commonprefix([old, base]))[0]
    name, ending = info.name, old.removeprefix(stem)
    header = _renamed(
        info, name.removesuffix(ending) + base.removeprefix(stem) if name.endswith(ending) else name
    )
    header.linkname = posixpath.join(folder, base)
    return header


def _copy(source: IO[bytes], output: IO[bytes], start: int, end: int) -> None:
    source.seek(start)
    for position in range(start, end, _CHUNK):
        output.write(source.read(min(_CHUNK, end - position)))
