"""Recognising a sketch's files by their content, even if they were renamed or have grown."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import IO

from ...errors import InputError, warn
from ...io.files import File
from ...io.places import Place
from ...io.threads import in_threads
from ...options import JsonObject
from ...storage.sketch_state import ContentFingerprint, SketchedFile

_WINDOW_BYTES = 2**16
"""A file's fingerprint hashes three windows of this size. Stored fingerprints depend on it."""
_MIN_ROWS_TO_GROW = 8
"""A file with fewer rows could begin another by chance, so it may grow only under its own name."""
_UPDATE = "To absorb only what a source has gained, use update."


def with_fingerprints(
    parts: Sequence[SketchedFile], options: JsonObject | None, among: Collection[str] | None = None
) -> tuple[SketchedFile, ...]:
    """Return the parts with `content` filled in, where a part's file is unchanged since sketching.

    If `among` is given, only files with those names are read.
    """

    def completed(part: SketchedFile) -> SketchedFile:
        name = part.names[0]
        if (
            part.content
            or not (part.stamp and part.rows)
            or (among is not None and name not in among)
        ):
            return part
        file = _file(name, options)
        return replace(part, content=_content(file)) if file and file.stamp == part.stamp else part

    return tuple(in_threads(completed, parts))


def require_new_rows(
    old: Sequence[SketchedFile], new: Sequence[SketchedFile], remedy: str = _UPDATE
) -> None:
    """Refuse `new` parts whose rows are among the `old` parts, judging by their records alone.

    A path may be used again for other rows, so the name alone proves nothing.
    """

    def marks(part: SketchedFile) -> list[object]:
        """Return values of which any one, if another part has it too, shows the same rows."""
        firsts = [sample[2] for sample in part.samples[:1]]
        named = [(name, sign) for sign in (part.stamp, *firsts) if sign for name in part.names]
        return [*named, *filter(None, [part.content, part.start])]

    seen = defaultdict(list)
    for part in old:  # version 1 has no `start`, but may have a sample of the same rows
        for mark in (*marks(part), *(sample[2] for sample in part.samples[:1])):
            seen[mark].append(part)
    for part in new:
        for other in (each for mark in marks(part) for each in seen.get(mark, ())):
            if not _in_different_partitions(part.names[0], other.names[0]):
                raise _counted_twice(part.names[0], other, remedy)


def require_new_files(
    old: Sequence[SketchedFile], new: Sequence[SketchedFile], options: JsonObject | None
) -> None:
    """Refuse what `require_new_rows` does, and a new file that starts with an old one's bytes."""
    require_new_rows(old, new)
    names = [part.names[0] for part in new if part.content]
    for name, (_, found) in _find_prefixes(names, old, options).items():
        if found:
            raise _counted_twice(name, old[found[0]], _UPDATE)


@dataclass(frozen=True)
class FileMatches:
    """The result of matching a sketch's files with those that its sources have now."""

    files: tuple[SketchedFile, ...]
    """The sketch's records of files, under the names that the files have now."""
    copies: set[str]
    """The names of new files that only duplicate others, and are to be left out."""
    intact: set[str]
    """The names of files with a new stamp that still begin with the bytes that were sketched."""


def match_files(
    files: Sequence[SketchedFile], listings: Sequence[dict[str, str]], options: JsonObject | None
) -> FileMatches:
    """Match a sketch's files with its sources' present ones, finding renames, growth and copies.

    `listings` has, for each source, the present stamp of each of its files by name.
    """
    stamps = {name: stamp for listing in listings for name, stamp in listing.items()}
    unchanged = {p.names[0] for p in files if stamps.get(p.names[0]) == p.stamp}
    others = [name for name, stamp in stamps.items() if stamp and name not in unchanged]
    parts = list(with_fingerprints(files, options, stamps) if others else files)
    prefixes = _find_prefixes(others, parts, options)
    # These are the indexes of the records whose rows have been found in a present file.
    located = {i for i, p in enumerate(parts) if stamps.get(p.names[0]) == p.stamp}
    located |= {
        i for name, (_, found) in prefixes.items() for i in found if parts[i].names == [name]
    }
    intact = {parts[i].names[0] for i in located} - unchanged
    copies: dict[str, str] = {}
    for name, (file, found) in prefixes.items():
        if not found or name in intact:
            continue
        i = next((i for i in found if i not in located), found[0])
        part, has_grown = parts[i], file.size > _size(parts[i])
        if i in located and has_grown:
            raise _counted_twice(name, part, "Keep only the longer of the two files.")
        if i in located:
            copies[name] = part.names[0]
            continue
        source = next(index for index, listing in enumerate(listings) if name in listing)
        part = replace(part, names=[name], source=None if part.source is None else source)
        parts[i] = part if has_grown else replace(part, stamp=file.stamp)
        located.add(i)
        intact.add(name)
    for i, part in enumerate(parts):
        if i not in located and part.source is not None and part.names[0] in intact:
            raise InputError(
                f"{part.names[0]} was replaced by another of the sketch's files. Rows cannot be "
                "taken out of a sketch. Restore it, or sketch the source afresh."
            )
    known = {name for part in parts for name in part.names}
    placed = known | copies.keys()
    copies |= _copies([file for name, (file, _) in prefixes.items() if name not in placed])
    if left_out := [pair for pair in copies.items() if pair[0] not in known]:
        name, original = left_out[0]
        more = f", and {len(copies) - 1:,} more files like it" * (len(copies) > 1)
        warn(
            f"{name} has the same content as {original}, so it was left out{more}. If its rows "
            "are further observations, append them as a data frame."
        )
    return FileMatches(tuple(parts), copies.keys() - known, intact)


def _copies(files: Sequence[File]) -> dict[str, str]:
    """Map the name of each file that has the same content as an earlier one to that one's name."""
    sizes = Counter(file.size for file in files)
    alike = [file for file in files if sizes[file.size] > 1]
    first: dict[object, str] = {}
    copies = {}
    for file, content in zip(alike, in_threads(_content, alike), strict=True):
        name = str(file.place)
        original = first.setdefault((_partition_keys(name), content), name)
        if original != name:
            copies[name] = original
    return copies


def _find_prefixes(
    names: Sequence[str], parts: Sequence[SketchedFile], options: JsonObject | None
) -> dict[str, tuple[File, list[int]]]:
    """Return each name's file, and the indexes of the parts that it begins with, longest first."""
    by_head = defaultdict(list)
    for i, part in enumerate(parts):
        if part.content:
            by_head[part.content.head].append(i)
    lengths = sorted({min(part.content.size, _WINDOW_BYTES) for part in parts if part.content})

    def prefixes_of(name: str) -> tuple[File, list[int]] | None:
        if not (file := _file(name, options)):
            return None
        with file.place.explained("the sketch's source"), file.opened() as stream:
            head, running, found = stream.read(_WINDOW_BYTES), hashlib.sha256(), set()
            for start, stop in zip([0, *lengths], lengths, strict=False):
                running.update(head[start:stop])
                found |= set(by_head.get(running.hexdigest()[:16], ()))
            own = [i for i in sorted(found) if _begins_with(stream, file, parts[i])]
        return file, sorted(own, key=lambda i: -_size(parts[i]))

    return {
        name: each for name, each in zip(names, in_threads(prefixes_of, names), strict=True) if each
    }


def _begins_with(stream: IO[bytes], file: File, part: SketchedFile) -> bool:
    name, size = str(file.place), _size(part)
    if size > file.size or _in_different_partitions(name, part.names[0]):
        return False
    if size < file.size:
        stream.seek(size - 1)
        is_mid_line = all(32 <= byte < 127 for byte in stream.read(2))  # printable on both sides
        if is_mid_line or (part.rows < _MIN_ROWS_TO_GROW and part.names != [name]):
            return False
    return _read_content(stream, size) == part.content


def _content(file: File) -> ContentFingerprint:
    with file.place.explained("the sketch's source"), file.opened() as stream:
        return _read_content(stream, file.size)


def _read_content(stream: IO[bytes], size: int) -> ContentFingerprint:
    length, running, digests = min(size, _WINDOW_BYTES), hashlib.sha256(), []
    for start in sorted({0, (size - length) // 2, size - length}):
        stream.seek(start)
        running.update(stream.read(length))
        digests.append(running.hexdigest()[:16])
    return ContentFingerprint(size, digests[0], digests[-1])


def _file(name: str, options: JsonObject | None) -> File | None:
    """Return the named file, or None if it cannot be reached.

    It may be gone, lie inside a zip file, or have been reached by credentials in its URL.
    """
    try:
        return File.of(Place.of(name, options))
    except Exception:  # each file system raises its own kinds
        return None


def _size(part: SketchedFile) -> int:
    return part.content.size if part.content else 0


def _in_different_partitions(name: str, other: str) -> bool:
    """Return whether two paths have different partition keys, such as year=2023/ and year=2024/.

    The same bytes under different keys are different rows.
    """
    ours, theirs = _partition_keys(name), _partition_keys(other)
    return bool(ours and theirs) and ours != theirs


def _partition_keys(name: str) -> tuple[str, ...]:
    return tuple(step for step in name.split("/")[:-1] if "=" in step)


def _counted_twice(name: str, part: SketchedFile, remedy: str) -> InputError:
    alias = f", as those of {part.names[0]}" * (part.names[0] != name)
    return InputError(
        f"The rows of {name} are in the sketch already{alias}, and would count twice. {remedy}"
    )
