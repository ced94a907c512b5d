"""Handling of files in a Delta, Hudi or Iceberg table, whose folder also holds deleted rows."""

import itertools
import os
from collections.abc import Collection, Sequence

from ...errors import InputError, NoSuchRows, require_extra, warn
from ...io.access import may_open
from ...io.listing import DELTA_LOG, Entry
from ...io.places import Place
from ...io.threads import in_threads

_MAX_RANDOM_PREFIX_LENGTH = 2
"""A folder with a name this short may be a random prefix, so the table may be the one above it."""


def current_files(label: str, entries: Sequence[Entry], named: Collection[str]) -> list[Entry]:
    """Replace each Delta table by its files, and drop or warn of files that may be deleted.

    `named` are the files that the user listed one by one, which are never dropped as deleted.
    """
    folders = {e.name: _folders_above(e) for e in entries if e.format == "parquet"}
    places = {place.url: place for own in folders.values() for place in own}
    kinds = dict(zip(places, in_threads(_kind_of_table, [*places.values()]), strict=True))
    tables = {entry.place.url for entry in entries if entry.format == "delta"}
    left_out: set[str] = set()
    for url in filter(kinds.get, kinds):
        own = {name for name, above in folders.items() if any(p.url == url for p in above)}
        if url in tables:  # as when ** matches both a table and its files
            left_out |= own
        elif kinds[url] == "Delta":
            left_out |= _deleted_files(label, places[url], own, named)
        elif own - {*named}:
            _warn_of_deleted(label, f"the {kinds[url]} table {places[url]}")
    kept = (entry for entry in entries if entry.name not in left_out)
    return [
        file for e in kept for file in (delta_files(label, e.place) if e.format == "delta" else [e])
    ]


def delta_files(label: str, place: Place, table: object = None) -> Sequence[Entry]:
    """Return the current files of a Delta table. Refuse one that has none."""
    require_extra("pyarrow", "delta", "Reading a Delta table")
    from .delta_log import snapshot

    if files := snapshot(label, place, table):
        return files
    raise NoSuchRows(f"The Delta table {place} has no rows, so there is nothing to fit.")


def _deleted_files(label: str, table: Place, own: set[str], named: Collection[str]) -> set[str]:
    try:
        if not may_open(table.child(DELTA_LOG)):
            raise InputError("Its log is out of bounds.")
        current = {entry.name: entry for entry in delta_files(label, table)}
    except InputError as error:
        if own - {*named}:
            _warn_of_deleted(label, f"the Delta table {table}", f" {error}")
        return set()
    if any(len(getattr(current.get(name), "deleted", ())) for name in own):
        raise InputError(
            f"{label} has files of the Delta table {table} with deletion vectors, which only its "
            "log shows. Pass the table's own folder."
        )
    stale = own - current.keys()
    left_out = stale - {*named} if stale != own else set()
    if stale - left_out:
        warn(
            f"{min(stale - left_out)} is not among the current files of the Delta table {table}, "
            f"so {label} may hold deleted rows. Pass the table's own folder."
        )
    return left_out


def _warn_of_deleted(label: str, table: str, why: str = "") -> None:
    warn(
        f"{label} lies in {table}, whose folder may also hold deleted rows. All the files were "
        f"read.{why} Pass the list of its current files instead."
    )


def _folders_above(entry: Entry) -> list[Place]:
    """Return the folders where a file's table could be.

    These lie above key=value folders, a random prefix, or Iceberg's data/.
    """
    if entry.place.is_web:
        return []
    url = entry.place.url
    above = []
    while True:
        url = os.path.dirname(url)
        path = url if entry.place.is_local else url.partition("://")[2]
        if not path.strip("/"):
            break
        above.append(url)
    plain = [*itertools.dropwhile(lambda url: "=" in os.path.basename(url), above)]
    name = os.path.basename(plain[0]) if plain else ""
    may_be_inner = len(name) <= _MAX_RANDOM_PREFIX_LENGTH or name == "data"
    urls = plain[:2] if may_be_inner else plain[:1]
    if depth := len(entry.partition):
        urls += above[depth : depth + 1]
    return [Place(url, entry.place.options) for url in urls]


def _kind_of_table(folder: Place) -> str:
    def has(pattern: str) -> bool:
        if not folder.is_local and not may_open(folder):
            return False
        try:
            with folder.explained("a table's folder", opening=True):
                return bool(folder.child(pattern).ask("glob" if "*" in pattern else "exists"))
        except InputError:  # credentials may reach the files and nothing above them
            return False

    if has(DELTA_LOG) or has(".hoodie"):
        return "Delta" if has(DELTA_LOG) else "Hudi"
    return "Iceberg" if has("metadata") and has("metadata/*.metadata.json") else ""
