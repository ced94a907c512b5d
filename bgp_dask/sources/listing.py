"""From a path, a glob, a folder or a list, to the files and stores that it stands for."""

import os
import re
import urllib.parse
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError
from .files import File
from .places import Place, without_credentials
from .threads import in_threads

_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
_CSV = re.compile(r"\.(csv|tsv|tab|psv|txt|dat)(\.(gz|bz2|xz|zip))?$")
_ZIP = re.compile(r"(.*?\.zip)(?:/(.*))?$", re.I)
_WILDCARD = re.compile(r"[*?\[]")
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_TABLE_LOGS = ("_delta_log", ".hoodie")


@dataclass(frozen=True)
class Entry:
    place: Place
    format: str
    """"zarr", "zip" (a zipped zarr), "parquet", "csv" or "npy"."""
    file: File | None = None
    inner: str = ""
    """The path inside a zip file."""
    partition: dict[str, str | None] = field(default_factory=dict)
    """The values of the key=value folders above it."""

    @property
    def name(self) -> str:
        return f"{self.place}/{self.inner}" if self.inner else str(self.place)


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def looks_like_path(value: str) -> bool:
    suffixed = _format_by_name(value) or value.endswith(".zarr")
    return "/" in value or bool(suffixed) or os.path.exists(value)


def list_entries(label: str, paths: Sequence[Any], options: dict[str, Any] | None) -> list[Entry]:
    """A list keeps its order. A glob or folder is in natural order: part-2 before part-10."""
    found = in_threads(lambda path: _entries(label, path, options), paths)
    entries = [entry for some in found for entry in some]
    names = (os.path.realpath(e.name) if e.place.is_local else e.name for e in entries)
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{label} lists {name} twice, so its rows would count twice.")
    return entries


def _entries(label: str, path: Any, options: dict[str, Any] | None) -> list[Entry]:
    place = Place.of(path, options)
    with place.explained(label, opening=True):
        entries = _at(place, place)
        if not entries and not place.is_web and _WILDCARD.search(place.url):
            entries = _matching(place)
    if not entries and place.is_local and os.path.isfile(place.url):
        raise InputError(
            f"{label} at {place} is in no format that can be read. Save it as Parquet, CSV, .npy "
            "or zarr, or open it with pandas or xarray and pass that."
        )
    if not entries:
        absent = place.is_local and not os.path.lexists(place.url)
        found = "nothing" if absent else "no zarr store, table or .npy file"
        raise InputError(
            f"There is {found} at {without_credentials(os.fsdecode(path))}, given as {label}. "
            "Check the path: it names a file, a folder of Parquet or CSV files, or the folder that "
            "holds a store's zarr.json or .zarray."
        )
    return entries


def _matching(pattern: Place) -> list[Entry]:
    root = Place(_WILDCARD.split(pattern.url)[0].rpartition("/")[0], pattern.options)
    matches = [pattern.at(path) for path in sorted(pattern.ask("glob"), key=_natural)]
    visible = [place for place in matches if not _is_hidden(_below(root, place))]
    found = in_threads(lambda place: _at(place, root), visible)
    # With **, a folder and the files in it may both match.
    return list({entry.name: entry for some in found for entry in some}.values())


def _at(place: Place, root: Place) -> list[Entry]:
    """What is at exactly this place. Partition folders count from `root`."""
    partition = _partition(_below(root, place))
    named = _format_by_name(str(place))
    if not named and _is_zarr(place):
        return [Entry(place, "zarr", partition=partition)]
    info = _info(place)
    if info is None:
        return _inside_zip(place)
    if info["type"] == "directory":
        if named and _is_zarr(place):
            return [Entry(place, "zarr", partition=partition)]
        return _in_folder(place, root)
    file = File.of(place, info)
    known = named or _format_by_content(file)
    return [Entry(place, known, file, partition=partition)] if known else []


def _info(place: Place) -> dict[str, Any] | None:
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
    for marker in _ZARR_MARKERS:
        try:
            place.child(marker).ask("cat_file")
            return True
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            continue
    return False


def _in_folder(folder: Place, root: Place) -> list[Entry]:
    listed = _files_under(folder)
    entries, stores = [], set()
    for path in sorted(listed, key=_natural):
        place = folder.at(path)
        below = _below(folder, place)
        if any(step in _TABLE_LOGS for step in below) or path.endswith(".metadata.json"):
            raise InputError(
                f"{folder} is a Delta, Hudi or Iceberg table, whose folder also holds deleted "
                "rows. Pass the list of its current files, or a Dask frame of it."
            )
        if below[-1] in _ZARR_MARKERS:
            stores.add(below[0])
        if stores or _is_hidden(below):
            continue
        known = _format_by_name(path)
        if known or "." not in below[-1]:  # Hive and Athena give their files no extension
            file = File.of(place, listed[path])
            if known := known or _format_by_content(file):
                entries.append(Entry(place, known, file, "", _partition(_below(root, place))))
    if stores:
        raise InputError(
            f"{folder} is no zarr group, but holds zarr stores such as {min(stores)}. To read "
            f"them as consecutive rows, pass a glob such as {folder}/*.zarr."
        )
    if any(entry.format == "parquet" for entry in entries):  # notes may lie beside the data
        entries = [entry for entry in entries if not entry.name.lower().endswith(".txt")]
    entries = [e for e in entries if not e.name.lower().endswith("/readme.txt")]
    formats = sorted({entry.format for entry in entries})
    if len(formats) > 1:
        raise InputError(
            f"{folder} holds both {formats[0]} and {formats[1]} files. Choose with a glob, such "
            f"as {folder}/*.{formats[1]}."
        )
    return entries


def _files_under(folder: Place) -> dict[str, Any]:
    if not folder.is_local:
        found = folder.ask("find", detail=True)
        return {path: info for path, info in found.items() if not path.endswith("/")}

    def refuse(error: OSError) -> None:
        raise error

    # fsspec would pass over an unreadable or linked folder in silence.
    files: dict[str, Any] = {}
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


def _format_by_name(name: str) -> str | None:
    name = name.lower()
    if _CSV.search(name):
        return "csv"
    suffix = name.rpartition(".")[2] if "." in name else ""
    return {"parquet": "parquet", "parq": "parquet", "pq": "parquet", "npy": "npy"}.get(suffix)


def _format_by_content(file: File) -> str | None:
    start = file.place.ask("cat_file", start=0, end=6) if file.size else b""
    if start.startswith(b"PK\x03\x04"):
        return "zip" if str(file.place).lower().endswith(".zip") else None
    marks = {b"PAR1": "parquet", b"\x93NUMPY": "npy", b"\x1f\x8b": "csv"}
    return next((known for mark, known in marks.items() if start.startswith(mark)), None)


def _below(root: Place, place: Place) -> list[str]:
    return [step for step in place.url.removeprefix(root.url).split("/") if step]


def _is_hidden(steps: list[str]) -> bool:
    return any(step.startswith((".", "_")) and "=" not in step for step in steps)


def _partition(steps: list[str]) -> dict[str, str | None]:
    pairs = [map(urllib.parse.unquote, step.split("=", 1)) for step in steps[:-1] if "=" in step]
    return {key: None if value == _NO_PARTITION else value for key, value in pairs}


def _natural(path: str) -> tuple[list[Any], str]:
    runs = re.split(r"([0-9]+)", path)
    return [int(run) if i % 2 else run for i, run in enumerate(runs)], path
