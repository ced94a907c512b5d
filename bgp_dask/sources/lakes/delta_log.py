"""Reading a Delta table's log, which says which of its files hold its rows now."""

import contextlib
import json
import os
import re
import tempfile
import urllib.parse
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...arrays import Indices
from ...errors import InputError, require_extra
from ...io.access import is_restricted
from ...io.files import File
from ...io.listing import DELTA_LOG, Entry
from ...io.places import Place
from ...io.threads import in_threads

_SUPPORTED_FEATURES = re.compile(
    "columnMapping|deletionVectors|timestampNtz|v2Checkpoint|vacuumProtocolCheck"
    "|(typeWidening|variantType|variantShredding)(-preview)?"
)
_NO_ROWS = np.empty(0, np.intp)


@dataclass(frozen=True, eq=False, kw_only=True)
class DeltaEntry(Entry):
    """One current file of a Delta table, with what the log says of it."""

    schema: pa.Schema
    is_mapped: bool
    """Whether files know columns by the physical names in the schema's metadata."""
    values: dict[str, pa.Array]
    """The value of each partition column."""
    deleted: Indices
    """The numbers of the rows that its deletion vector takes out."""
    extremes: Mapping[str, tuple[pa.Array, pa.Array]]
    """The least and greatest value of some columns, as the log has them."""

    @property
    def stamp(self) -> str:
        return super().stamp + (f"-{len(self.deleted)}" if len(self.deleted) else "")


def snapshot(label: str, place: Place, table: Any = None) -> list[DeltaEntry]:
    """Return a Delta table's current files, oldest first. `table` may be an open `DeltaTable`."""
    deltalake = require_extra("deltalake", "delta", "Reading a Delta table")
    with place.explained(f"the Delta table {label}", opening=True), _local(place, table) as folder:
        if is_restricted():
            _require_own_sidecars(place, os.path.join(folder, DELTA_LOG))
        table = table or deltalake.DeltaTable(folder)
        schema, is_mapped = pa.schema(table.schema().to_arrow()), _is_mapped(place, table)
        actions = pa.table(table.get_add_actions())
        actions = actions.sort_by([("modification_time", "ascending"), ("path", "ascending")])
        paths = [_inside(place, path) for path in actions["path"].to_pylist()]
        deleted = _deleted_rows(place, folder, table, actions)
    with place.explained(f"a file of the Delta table {label}", opening=True):
        files = in_threads(lambda path: File.of(place.child(path)), paths)
    keys = table.metadata().partition_columns if files else []
    columns = {key: actions["partition"].combine_chunks().field(key) for key in keys}
    extremes = {} if is_mapped else _extremes(actions)
    entries = []
    for i, file in enumerate(files):
        values = {key: column.slice(i, 1) for key, column in columns.items()}
        gone = deleted.get(paths[i], _NO_ROWS)
        ends = {name: (low.slice(i, 1), high.slice(i, 1)) for name, (low, high) in extremes.items()}
        entries.append(
            DeltaEntry(
                file.place,
                "delta",
                file,
                schema=schema,
                is_mapped=is_mapped,
                values=values,
                deleted=gone,
                extremes=ends,
            )
        )
    return entries


def _extremes(actions: pa.Table) -> dict[str, tuple[pa.Array, pa.Array]]:
    if not len(actions) or not {"min", "max"} <= {*actions.column_names}:
        return {}
    lows, highs = (pa.Table.from_struct_array(actions[end]) for end in ("min", "max"))
    names = {*lows.column_names} & {*highs.column_names}
    return {name: (lows[name].combine_chunks(), highs[name].combine_chunks()) for name in names}


def _is_mapped(place: Place, table: Any) -> bool:
    """Return whether the table maps its columns by name. Refuse features that cannot be read."""
    mode = table.metadata().configuration.get("delta.columnMapping.mode", "none").lower()
    protocol = table.protocol()
    unknown = [
        str(f) for f in protocol.reader_features or () if not _SUPPORTED_FEATURES.fullmatch(f)
    ]
    if mode not in ("none", "name"):
        unknown.append(f"column mapping by {mode}")
    if protocol.min_reader_version > 3:
        unknown.append(f"reader version {protocol.min_reader_version}")
    if unknown:
        raise InputError(
            f"The Delta table {place} uses {', '.join(unknown)}, which cannot be read. Pass a "
            "Polars or DuckDB scan of it, or export it to Parquet."
        )
    return bool(mode == "name")


def _inside(place: Place, path: str) -> str:
    """Return a path from the log relative to the table's folder. Refuse one that leads outside."""
    plain = urllib.parse.unquote(path)
    absolute = re.sub(r"^file:(//)?", "", plain)
    relative = absolute.removeprefix(f"{place.url}/")
    if re.match(r"[/\\]|[a-zA-Z][\w+.-]*:[/\\]", relative) or ".." in re.split(r"[/\\]", relative):
        raise InputError(
            f"The log of the Delta table {place} names files outside its folder, as a shallow "
            "clone's does. Fit the table that holds them, or make a deep clone."
        )
    return relative


def _deleted_rows(place: Place, folder: str, table: Any, actions: pa.Table) -> dict[str, Indices]:
    if "deletionVectors" not in (table.protocol().reader_features or ()) or not len(actions):
        return {}
    vectors = [*filter(None, actions["deletion_vector"].to_pylist())]
    if not vectors:
        return {}
    for vector in vectors:
        storage, where, *_ = vector.values()
        if storage != "i":  # the name of a file ends in 20 characters that encode its UUID
            _inside(place, where if storage == "p" else where[:-20])
    if folder != place.url:
        _download(place, folder, place.child("**/deletion_vector_*.bin").ask("glob"))
    found, top = {}, urllib.parse.unquote(table.table_uri).rstrip("/") + "/"
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for uri, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            path = urllib.parse.unquote(uri).removeprefix(top)
            found[path] = np.flatnonzero(~kept.values.to_numpy(zero_copy_only=False))
    listed = {_inside(place, path) for path in actions["path"].to_pylist()}
    if len(found.keys() & listed) != len(vectors):
        raise InputError(f"The deletion vectors of the Delta table {place} cannot be read.")
    return found


@contextlib.contextmanager
def _local(place: Place, table: Any) -> Iterator[str]:
    """Yield the folder for deltalake to open, which for a remote table is a copy of its log.

    deltalake would otherwise use its own drivers and credentials.
    """
    if place.is_local or table:
        yield place.url
        return
    log, first = place.child(DELTA_LOG), 0
    with contextlib.suppress(FileNotFoundError):
        first = json.loads(log.child("_last_checkpoint").ask("cat_file"))["version"]
    versions = {path: re.search(r"/(\d{20})\.[^/]*$", path) for path in log.ask("find")}
    with tempfile.TemporaryDirectory() as folder:
        _download(place, folder, [p for p, v in versions.items() if not v or int(v[1]) >= first])
        yield folder


def _download(place: Place, folder: str, paths: list[str]) -> None:
    def download(path: str) -> None:
        remote = place.at(path)
        copy = os.path.join(folder, _inside(place, urllib.parse.quote(remote.url)))
        os.makedirs(os.path.dirname(copy), exist_ok=True)
        with open(copy, "wb") as file:
            file.write(remote.ask("cat_file"))

    in_threads(download, paths)


def _require_own_sidecars(place: Place, log: str) -> None:
    """Refuse a checkpoint that names log files outside the table, as deltalake would open any."""
    named: list[dict[str, str] | None] = []
    for entry in (each for each in os.scandir(log) if "checkpoint" in each.name):
        if entry.name.endswith(".parquet"):
            if "sidecar" in pq.read_schema(entry.path).names:
                named += pq.read_table(entry.path, columns=["sidecar"])[0].drop_null().to_pylist()
        elif entry.name.endswith((".json", "_last_checkpoint")) and entry.name[0] != ".":
            with open(entry.path, "rb") as file:
                lines = file if entry.name.endswith(".json") else [file.read()]
                for action in map(json.loads, filter(bytes.strip, lines)):
                    hint = action.get("v2Checkpoint") or {}
                    named += [action.get("sidecar"), hint, *(hint.get("sidecarFiles") or ())]
    for each in filter(None, named):
        _inside(place, each["path"])
        if re.search(r"[^\w./-]", each["path"].removeprefix(place.url)):
            _inside(place, "..")  # always refuses: odd characters could hide a way out
