"""Copying a table into a zarr group that is quick to fit again."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import numpy as np
import zarr

from .data.frames import Frame, Window
from .data.inputs import Input
from .data.levels import MAX_LEVELS, LevelCounts
from .data.survey import count_rows, find_levels, with_levels
from .engine.connecting import open_runner
from .engine.layout import tasks_for
from .engine.local import stop_if_cancelled
from .engine.reduction import add_layer
from .engine.runner import Progress, Runner, Tasks
from .errors import InputError, RunError, warn
from .io.places import Place
from .options import ColumnNames, JsonObject, ReadOptions
from .report.progress import progress_callback
from .sources.base import ReadLog
from .sources.columns import CATEGORY, Column
from .sources.concat import Concat
from .sources.grids import GridSource
from .sources.names import find_columns
from .sources.registry import all_in_driver_memory, open_source
from .storage import ingested_v1
from .storage.outputs import require_outside

if TYPE_CHECKING:
    from distributed import Client

_BAND_BYTES, _MIN_CHUNK_ROWS, _MAX_CHUNK_ROWS = 64 * 2**20, 2**13, 2**18
_MAX_BANDS_PER_TASK, _FED_BANDS_PER_TASK = 64, 2


@dataclass(frozen=True)
class Ingested:
    rows: int
    columns: tuple[Column, ...]


def ingest(
    source: object,
    out: object,
    *,
    columns: ColumnNames | None = None,
    categorical: ColumnNames | None = None,
    storage_options: JsonObject | None = None,
    csv_options: JsonObject | None = None,
    client: "Client | None" = None,
    progress: Progress | bool | None = None,
) -> Ingested:
    """Every row is kept, missing values too. The store appears whole or not at all."""
    place = Place.of(out, storage_options)
    require_outside(place, source, storage_options)
    _require_vacant(place)
    reading = ReadOptions(storage_options=storage_options, csv_options=csv_options)
    with progress_callback(progress) as report:
        runner = open_runner(client, report, all_in_driver_memory(source))
        opened = open_source("SOURCE", source, runner.compute, reading)
        if not opened.by_columns:
            raise InputError("SOURCE is an array, not a table. Fit it as it is.")
        table = _surveyed(opened, columns, categorical, runner)
        with _staged(place) as draft:
            ingested_v1.finish(draft, _copy(table, draft, runner))
    return Ingested(table.rows, table.columns)


def _surveyed(
    source: Concat, columns: ColumnNames | None, categorical: ColumnNames | None, runner: Runner
) -> Input:
    names = source.names
    chosen = source.usual_columns() if columns is None else find_columns("SOURCE", names, columns)
    categories = set(find_columns("SOURCE", names, categorical or []))
    for j in categories - set(chosen):
        raise InputError(f"{names[j]!r} is in categorical, but is not one of the columns.")
    if not chosen:
        raise InputError("There are no columns, so there is nothing to write.")
    table = Input.of(source, [Column(names[j], CATEGORY * (j in categories), j) for j in chosen])
    _warn_of_matrix(source)
    blank = LevelCounts("SOURCE", tuple(c.name for c in table.columns), skips_ids=columns is None)
    table, counts = count_rows(table, blank, runner.compute, runner.remote)
    if not table.rows:
        raise InputError("SOURCE has no rows, so there is nothing to write.")
    table = table.shipped() if runner.remote else table
    counts = counts or find_levels(table, blank, range(table.rows), runner.compute)
    table = with_levels(table, counts, 0, whole=False)
    ids = [column.name for column in table.columns if column.name in counts.ids]
    if len(ids) == len(table.columns):
        raise InputError(f"Every column of SOURCE has more than {MAX_LEVELS:,} levels.")
    for name in ids:
        warn(f"Left out the column {name!r}: it has more than {MAX_LEVELS:,} levels, like an ID.")
    return replace(
        table, columns=tuple(column for column in table.columns if column.name not in ids)
    )


def _warn_of_matrix(source: Concat) -> None:
    """Only a target can tell a block of features from a grid."""
    first = source.sources[0]
    if isinstance(first, GridSource) and len(first.grid) == 2 and {*first.repeated} - first.extras:
        warn(
            f"SOURCE was flattened as a grid, so {min({*first.repeated} - first.extras)!r} "
            "repeats. If its matrices are blocks of features, fit SOURCE as it is."
        )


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


def _copy(table: Input, draft: Place, runner: Runner) -> list[str]:
    """Returns the arrays' names."""
    wanted = 1 << (_BAND_BYTES // (8 * len(table.columns))).bit_length() - 1
    height = min(table.rows, _MAX_CHUNK_ROWS, max(_MIN_CHUNK_ROWS, wanted))
    keys = ingested_v1.array_keys(table.columns)
    for key, column in zip(keys, table.columns, strict=True):
        ingested_v1.create_array(draft.child(key), column, table.rows, height)
    most = _FED_BANDS_PER_TASK if table.source.fed_row_bytes else _MAX_BANDS_PER_TASK
    runs = tasks_for(-(-table.rows // height), most, runner.capacities()[0].threads)
    spans = [(run.start * height, min(table.rows, run.stop * height)) for run in runs]
    tasks: Tasks = {}
    leaves = add_layer(
        tasks,
        "writing",
        ((_write, table.window(range(*span)), draft, keys, span[0]) for span in spans),
    )
    if absent := set().union(*runner.run(tasks, table.source.arrays, leaves, "writing", leaves)):
        warn(f"{len(absent):,} of the chunks of SOURCE were absent, and read as its fill value.")
    return keys


def _write(window: Window, draft: Place, keys: list[str], row: int) -> set[str]:
    log = ReadLog()
    with draft.explained("the output", writing=True):
        arrays = [ingested_v1.open_array(draft.child(key)) for key in keys]
        for band in _bands(cast(Iterator[Frame], window.pieces(log)), arrays):
            stop_if_cancelled()
            for array, values in zip(arrays, band, strict=True):
                array[row : row + len(values)] = values
            row += len(band[0])
    return log.absent


def _bands(frames: Iterator[Frame], arrays: list[zarr.Array]) -> Iterator[list[np.ndarray]]:
    """The rows regrouped as whole chunks, in reused buffers."""
    height, filled = arrays[0].chunks[0], 0
    buffers = [np.empty(height, array.dtype) for array in arrays]
    for frame in frames:
        if any(codes.min() < -1 for codes in frame.codes.values()):
            raise RunError("SOURCE changed while it was read. Run it again when nothing writes.")
        stored = (frame.codes.get(j, values) for j, values in frame.chunk.distinct())
        columns = [column for values in stored for column in np.atleast_2d(np.transpose(values))]  # type: ignore[arg-type]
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
