"""Expansion of a path, a glob, a folder or a list into the files and stores that it stands for."""

import os
import re
import urllib.parse
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

from ..errors import InputError, warn
from ..options import JsonObject
from .data_files import data_among
from .files import File
from .formats import COMPRESSED, EMPTY, ZARR_MARKERS, format_by_name, format_of
from .places import Place, without_credentials
from .threads import in_threads

_ZIP = re.compile(r"(.*?\.zip)(?:/(.*))?$", re.I)
_WILDCARD = re.compile(r"[*?\[]")
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
DELTA_LOG = "_delta_log"
_TABLE_LOGS = (DELTA_LOG, ".hoodie")
_MAX_NAMES_SHOWN = 10


@dataclass(frozen=True)
class Entry:
    """One file or store that a listing found."""

    place: Place
    format: str
    """One of "zarr", "delta" and what `format_of` gives, or "" for a file that is left out."""
    file: File | None = None
    inner: str = ""
    """The path inside a zip file."""
    partition: dict[str, str | None] = field(default_factory=dict)
    """The values of the key=value folders above it."""

    @property
    def stamp(self) -> str:
        return self.file.stamp if self.file else ""

    @property
    def name(self) -> str:
        return f"{self.place}/{self.inner}" if self.inner else str(self.place)


def is_path(value: object) -> bool:
    """Return whether a value is a path or URL, and not data."""
    return isinstance(value, str | os.PathLike)


def looks_like_path(value: str) -> bool:
    """Return whether a text has a slash or a known suffix, or names something that exists."""
    suffixed = format_by_name(value) or value.endswith(".zarr")
    return "/" in value or bool(suffixed) or os.path.exists(value)


def list_entries(label: str, paths: Sequence[object], options: JsonObject | None) -> list[Entry]:
    """Return the files and stores that the paths stand for, and warn of any that are left out.

    A list keeps its order. A glob or folder is in natural order: part-2 before part-10.
    """
    found = in_threads(lambda path: _entries(label, path, options), paths)
    listed = [entry for some in found for entry in some]
    entries = [entry for entry in listed if entry.format not in ("", EMPTY)]
    if not entries:
        raise InputError(f"{label} at {listed[0].place} is empty, so there is nothing to fit.")
    names = (os.path.realpath(e.name) if e.place.is_local else e.name for e in entries)
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{label} lists {name} twice, so its rows would count twice.")
    if left_out := [entry.name for entry in listed if not entry.format]:
        warn(
            f"These files of {label} were not read, as they are not like the others or may be "
            f"copies: {_abridged(left_out)}. To read one, list it. To leave them out, use a glob."
        )
    plain = {entry.name for entry in entries if not COMPRESSED.search(entry.name)}
    unpacked = (COMPRESSED.sub("", entry.name) for entry in entries if entry.name not in plain)
    if both := [name for name in unpacked if name in plain]:
        warn(
            f"{label} has {_abridged(both)} both packed and unpacked, so the same rows may count "
            "twice. Choose with a glob."
        )
    return entries


def _abridged(names: Sequence[str]) -> str:
    more = len(names) - _MAX_NAMES_SHOWN
    return ", ".join(names[:_MAX_NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")


def _entries(label: str, path: object, options: JsonObject | None) -> list[Entry]:
    place = Place.of(path, options)
    with place.explained(label, opening=True):
        entries = _entries_at(place, place)
        if not entries and not place.is_web and _WILDCARD.search(place.url):
            entries = _matching(place)
    if any(entry.format for entry in entries):
        return entries
    if entries:
        raise InputError(
            f"{label} at {entries[0].place} is in no format that can be read. Save it as Parquet, "
            "CSV, .npy or zarr; unpack it if it is an archive of several files; or open it with "
            "pandas or xarray and pass that."
        )
    absent = place.is_local and not os.path.lexists(place.url)
    found = "nothing" if absent else "no zarr store, table or .npy file"
    shown = without_credentials(os.fsdecode(cast(str, path)))
    raise InputError(
        f"There is {found} at {shown}, given as {label}. "
        "Check the path: it names a file, a folder of Parquet or CSV files, or the folder that "
        "holds a store's zarr.json or .zarray."
    )


def _matching(pattern: Place) -> list[Entry]:
    root = Place(_WILDCARD.split(pattern.url)[0].rpartition("/")[0], pattern.options)
    matches = [pattern.at(path) for path in sorted(pattern.ask("glob"), key=_natural_key)]
    visible = [place for place in matches if not _is_hidden(_steps_below(root, place))]
    found = in_threads(lambda place: _entries_at(place, root), visible)
    # With **, a folder and the files in it may both match.
    entries = {entry.name: entry for some in found for entry in some}
    return _classified(list(entries.values()), is_folder=False)


def _classified(entries: list[Entry], is_folder: bool) -> list[Entry]:
    """Return the entries that are data, and the files to warn of with "" as their format."""
    data, others = data_among([(e.file, e.format or None) for e in entries if e.file], is_folder)
    formats = {file.place: "" for file in others} | {file.place: known for file, known in data}
    kept = [
        replace(entry, format=formats[entry.place] or "") if entry.file else entry
        for entry in entries
        if not entry.file or entry.place in formats
    ]
    return kept or [entry for entry in entries if entry.format == EMPTY]


def _entries_at(place: Place, root: Place) -> list[Entry]:
    """Return the entries at exactly this place, with partition folders counted from `root`."""
    partition = partition_of(_steps_below(root, place))
    named = format_by_name(str(place))
    if not named and _is_zarr(place):
        return [Entry(place, "zarr", partition=partition)]
    info = _info(place)
    if info is None:
        return _inside_zip(place)
    if info["type"] == "directory":
        if named and _is_zarr(place):
            return [Entry(place, "zarr", partition=partition)]
        if not place.is_web and _info(place.child(DELTA_LOG)):
            return [Entry(place, "delta", partition=partition)]
        return _in_folder(place, root)
    file = File.of(place, info)
    return [Entry(place, format_of(file) or "", file, partition=partition)]


def _info(place: Place) -> JsonObject | None:
    try:
        return place.info()
    except (FileNotFoundError, NotADirectoryError):
        return None


def _inside_zip(place: Place) -> list[Entry]:
    match = _ZIP.match(place.url)
    if not match or not match[2]:
        return []
    archive = Place(match[1], place.options)
    info = _info(archive)
    if not info or info["type"] == "directory":
        return []
    return [Entry(archive, "zip", File.of(archive, info), match[2])]


def _is_zarr(place: Place) -> bool:
    if place.is_web and "?" in place.url:  # a signed URL stands for one file
        return False
    for marker in ZARR_MARKERS:
        try:
            place.child(marker).ask("cat_file")
            return True
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            continue
    return False


def _in_folder(folder: Place, root: Place) -> list[Entry]:
    listed = _files_under(folder)
    files, stores = [], set()
    for path in sorted(listed, key=_natural_key):
        place = folder.at(path)
        below = _steps_below(folder, place)
        if any(step in _TABLE_LOGS for step in below) or path.endswith(".metadata.json"):
            raise InputError(
                f"{folder} is or holds a Hudi, Iceberg or Delta table, whose folder also holds "
                "deleted rows. Pass a Delta table's own folder, or the list of current files."
            )
        if below[-1] in ZARR_MARKERS:
            stores.add(below[0])
        if not stores and not _is_hidden(below):
            files.append(File.of(place, listed[path]))
    if stores:
        raise InputError(
            f"{folder} is no zarr group, but holds zarr stores such as {min(stores)}. To read "
            f"them as consecutive rows, pass a glob such as {folder}/*.zarr."
        )
    found = zip(files, in_threads(format_of, files), strict=True)
    entries = [
        Entry(f.place, k or "", f, "", partition_of(_steps_below(root, f.place))) for f, k in found
    ]
    entries = _classified(entries, is_folder=True)
    formats = sorted({entry.format for entry in entries} - {""})
    if len(formats) > 1:
        raise InputError(
            f"{folder} holds both {formats[0]} and {formats[1]} files. Choose with a glob, such "
            f"as {folder}/*.{formats[1]}."
        )
    return entries


def _files_under(folder: Place) -> JsonObject:
    if not folder.is_local:
        found = folder.ask("find", detail=True)
        return {path: info for path, info in found.items() if not path.endswith("/")}

    def refuse(error: OSError) -> None:
        raise error

    # fsspec would pass over an unreadable or linked folder in silence.
    files: JsonObject = {}
    seen: dict[str, str] = {}
    for parent, folders, names in os.walk(folder.url, onerror=refuse, followlinks=True):
        if _is_hidden(os.path.relpath(parent, folder.url).split(os.sep)) and parent != folder.url:
            folders.clear()  # its own files still show what kind of folder this is
        elif (first := seen.setdefault(os.path.realpath(parent), parent)) != parent:
            raise InputError(
                f"{parent} and {first} are one folder, so its rows would count twice. Remove the "
                "link, or list the folders that you want."
            )
        files |= dict.fromkeys(os.path.join(parent, name) for name in names)
    return files


def _steps_below(root: Place, place: Place) -> list[str]:
    return [step for step in place.url.removeprefix(root.url).split("/") if step]


def _is_hidden(steps: list[str]) -> bool:
    return any(step.startswith(".") or (step[:1] == "_" and "=" not in step) for step in steps)


def partition_of(steps: list[str]) -> dict[str, str | None]:
    """Return the keys and values of the key=value folders among the steps of a file's path."""
    pairs = [map(urllib.parse.unquote, step.split("=", 1)) for step in steps[:-1] if "=" in step]
    return {key: None if value == _NO_PARTITION else value for key, value in pairs}


def _natural_key(path: str) -> tuple[list[Any], str]:
    runs = re.split(r"([0-9]+)", path)
    return [int(run) if i % 2 else run for i, run in enumerate(runs)], path
