"""Copying a table into a zarr group that is quick to fit again."""

import contextlib
import os
import shutil
import urllib.parse
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec

from . import engine
from .engine.local import stop_if_cancelled
from .engine.reduction import add_layer
from .engine.runner import Tasks
from .errors import InputError, RunError, warn
from .planner import tasks_for
from .report.progress import progress_callback
from .sources import Column, Reading, all_in_driver_memory, open_matrix
from .sources.encoding import BOOLEAN, CATEGORY, NUMBER, TIMESTAMP
from .sources.levels import MOST_LEVELS, Tally
from .sources.matrix import Window
from .sources.outputs import require_outside
from .sources.places import Place
from .sources.selecting import find_columns
from .sources.tables import Tables

_BAND_BYTES, _LEAST_CHUNK_ROWS, _MOST_CHUNK_ROWS = 64 * 2**20, 2**13, 2**18
_MOST_BANDS_PER_TASK, _FED_BANDS_PER_TASK = 64, 2
_DTYPES = {NUMBER: "f8", TIMESTAMP: "f8", BOOLEAN: "f4", CATEGORY: "i2"}
_ATTRIBUTES: dict[str, dict[str, Any]] = {
    BOOLEAN: {"bgp_kind": BOOLEAN},
    TIMESTAMP: {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"},
}
_DIMENSION = "bgp_row"


@dataclass(frozen=True)
class Ingested:
    rows: int
    columns: tuple[Column, ...]


def ingest(
    source: Any,
    out: Any,
    *,
    columns: Any = None,
    categorical: Any = None,
    storage_options: dict[str, Any] | None = None,
    csv_options: dict[str, Any] | None = None,
    client: Any = None,
    progress: Any = None,
) -> Ingested:
    """Every row is kept, missing values too. The store appears whole or not at all."""
    place = Place.of(out, storage_options)
    require_outside(place, source, storage_options)
    _require_vacant(place)
    with progress_callback(progress) as report:
        runner = engine.open_runner(client, report, all_in_driver_memory(source))
        table = open_matrix("SOURCE", source, runner.compute, Reading(storage_options, csv_options))
        if not isinstance(table, Tables):
            raise InputError("SOURCE is an array, not a table. Fit it as it is.")
        table = _surveyed(table, columns, categorical, runner)
        with _staged(place) as draft:
            keys = _copy(table, draft, runner)
            # Only now is it a group, so an unfinished store can never be fitted.
            zarr.create_group(_store(draft), attributes={"column_names": keys})
    return Ingested(table.rows, table.read)


def _surveyed(table: Tables, columns: Any, categorical: Any, runner: engine.Runner) -> Tables:
    names = table.names
    chosen = table.usual_columns() if columns is None else find_columns("SOURCE", names, columns)
    categories = set(find_columns("SOURCE", names, categorical or []))
    for j in categories - set(chosen):
        raise InputError(f"{names[j]!r} is in categorical, but is not one of the columns.")
    if not chosen:
        raise InputError("There are no columns, so there is nothing to write.")
    table.choose([Column(names[j], CATEGORY * (j in categories), j) for j in chosen])
    blank = Tally("SOURCE", tuple(names[j] for j in chosen), skips_ids=columns is None)
    tally = table.count(runner.compute, blank, runner.remote)
    if not table.rows:
        raise InputError("SOURCE has no rows, so there is nothing to write.")
    table = table.shipped() if runner.remote else table
    if tally is None and any(column.kind == CATEGORY for column in table.read):
        tally = table.find_levels(runner.compute, blank, range(table.rows), None, [])
    table.take_levels(tally or blank, 0, whole=False)
    ids = [column.name for column in table.read if tally and column.name in tally.ids]
    if len(ids) == len(table.read):
        raise InputError(f"Every column of SOURCE has more than {MOST_LEVELS:,} levels.")
    for name in ids:
        warn(f"Left out the column {name!r}: it has more than {MOST_LEVELS:,} levels, like an ID.")
    table.read = tuple(column for column in table.read if column.name not in ids)
    return table


def _require_vacant(place: Place) -> None:
    with place.explained("the output", opening=True):
        taken = os.path.lexists(place.url) if place.is_local else place.ask("exists")
    if taken:
        raise InputError(f"{place} already exists. Choose a new path for --out, or remove it.")


@contextlib.contextmanager
def _staged(place: Place) -> Iterator[Place]:
    """A hidden folder, renamed at the end; but an object store cannot rename."""
    parent, name = os.path.split(place.url)
    draft = Place(f"{parent}/.{name}.{uuid.uuid4().hex}") if place.is_local else place
    try:
        if place.is_local:
            try:
                os.makedirs(draft.url)
            except OSError as error:
                raise InputError(
                    f"Cannot write {place}: {error.strerror}. Choose another --out."
                ) from error
        with place.explained("the output", writing=True):
            yield draft
            if place.is_local:
                os.rename(draft.url, place.url)
    except BaseException:
        if place.is_local:
            shutil.rmtree(draft.url, ignore_errors=True)
        else:
            with contextlib.suppress(Exception):  # the first failure is the one to report
                draft.ask("rm", recursive=True)
        raise


def _store(place: Place) -> Any:
    if place.is_local:
        return zarr.storage.LocalStore(place.url)
    return zarr.storage.FsspecStore.from_url(place.url, place.fresh_options)


def _copy(table: Tables, draft: Place, runner: engine.Runner) -> list[str]:
    """Returns the arrays' names."""
    wanted = 1 << (_BAND_BYTES // (8 * len(table.read))).bit_length() - 1
    height = min(table.rows, _MOST_CHUNK_ROWS, max(_LEAST_CHUNK_ROWS, wanted))
    keys = _keys(table.read)
    for key, column in zip(keys, table.read, strict=True):
        _create_array(draft.child(key), column, table.rows, height)
    most = _FED_BANDS_PER_TASK if table.fed_row_bytes else _MOST_BANDS_PER_TASK
    runs = tasks_for(-(-table.rows // height), most, runner.capacities(False)[0].threads)
    spans = [(run.start * height, min(table.rows, run.stop * height)) for run in runs]
    tasks: Tasks = {}
    leaves = add_layer(
        tasks, "writing", ((_write, table.window(*span), draft, keys, span[0]) for span in spans)
    )
    if absent := set().union(*runner.run(tasks, table.arrays, leaves, "writing", leaves)):
        warn(f"{len(absent):,} of the chunks of SOURCE were absent, and read as its fill value.")
    return keys


def _keys(columns: Sequence[Column]) -> list[str]:
    """A column's own name, wherever every file system and zarr allow that."""
    keys, taken = [], {"zarr.json", _DIMENSION}
    for j, column in enumerate(columns):
        key = column.name
        is_plain = urllib.parse.quote(key, safe=" ") == key and key.strip("._ ") == key
        if not is_plain or not 0 < len(key) < 200 or key.lower() in taken:
            key = f"column {j}~"
        keys.append(key)
        taken |= {key.lower()}
    return keys


def _create_array(place: Place, column: Column, rows: int, height: int) -> None:
    levels = {"bgp_levels": list(column.levels)} if column.kind == CATEGORY else {}
    zarr.create_array(
        _store(place),
        shape=(rows,),
        chunks=(height,),
        dtype=_DTYPES[column.kind],
        fill_value=-1 if column.kind == CATEGORY else np.nan,
        compressors=BloscCodec(cname="lz4", shuffle="shuffle"),
        dimension_names=[_DIMENSION],
        attributes={"bgp_name": column.name} | _ATTRIBUTES.get(column.kind, {}) | levels,
    )


def _write(window: Window, draft: Place, keys: list[str], row: int) -> set[str]:
    absent: set[str] = set()
    with draft.explained("the output", writing=True):
        arrays = [
            zarr.open_array(_store(draft.child(key)), mode="r+").with_config(
                {"write_empty_chunks": True}
            )
            for key in keys
        ]
        for band in _bands(window.pieces(absent), arrays):
            stop_if_cancelled()
            for array, values in zip(arrays, band, strict=True):
                array[row : row + len(values)] = values
            row += len(band[0])
    return absent


def _bands(frames: Iterator[Any], arrays: list[zarr.Array]) -> Iterator[list[NDArray[Any]]]:
    """The rows regrouped as whole chunks, in reused buffers."""
    height, filled = arrays[0].chunks[0], 0
    buffers = [np.empty(height, array.dtype) for array in arrays]
    for frame in frames:
        if any(codes.min() < -1 for codes in frame.codes.values()):
            raise RunError("SOURCE changed while it was read. Run it again when nothing writes.")
        columns = [frame.codes.get(j, values) for j, values in enumerate(frame.chunk.columns)]
        top = 0
        while top < len(frame):
            count = min(height - filled, len(frame) - top)
            for buffer, values in zip(buffers, columns, strict=True):
                buffer[filled : filled + count] = values[top : top + count]
            top, filled = top + count, (filled + count) % height
            if not filled:
                yield buffers
    if filled:
        yield [buffer[:filled] for buffer in buffers]
