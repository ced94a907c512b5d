"""Copying a table into a zarr group that is quick to fit again."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import zarr

from .accumulators.survey import LevelCounter
from .data.arguments import table_and_spec, with_kinds
from .data.batching import viewed_rows
from .data.dataset import Dataset
from .data.inputs import Input
from .data.keys import index_of_levels
from .data.levels import MAX_LEVELS
from .data.reads import read
from .data.roles import Role, Roles
from .data.table import Stretch, Table, TableReader
from .engine.choose_runner import open_runner
from .engine.layout import even_runs
from .engine.local import stop_if_cancelled
from .engine.reduction import add_layer
from .engine.runner import Progress, Runner, Tasks
from .errors import InputError, NoSuchRows, RunError, warn
from .estimators.survey import check_levels, only_categories, spec_with_levels
from .formula.spec import Spec
from .io.places import Place
from .options import ColumnNames, DataOptions, JsonObject, ReadOptions
from .report.progress import progress_callback
from .sources.base import ReadLog
from .sources.chunks import MISSING, Labels
from .sources.columns import CATEGORY, Column
from .sources.concat import Concat
from .sources.grids import GridSource
from .sources.names import find_columns
from .sources.registry import all_in_driver_memory, open_source
from .storage import ingested_v1
from .storage.overlap import require_outside

if TYPE_CHECKING:
    from distributed import Client

_BAND_BYTES, _MIN_CHUNK_ROWS, _MAX_CHUNK_ROWS = 64 * 2**20, 2**13, 2**18
"""A band is one chunk of every column. A larger one has fewer files, and holds more memory."""
_MAX_BANDS_PER_TASK, _MAX_DASK_BANDS_PER_TASK = 64, 2
"""The most bands in a task. It is fewer for rows from Dask, which a task holds all at once."""


@dataclass(frozen=True)
class Ingested:
    """The number of rows and the columns that were written to an ingested store."""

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
    """Copy a table into a zarr group, missing values too. It appears whole or not at all."""
    place = Place.of(out, storage_options)
    require_outside(place, source, storage_options)
    _require_vacant(place)
    reading = ReadOptions(storage_options=storage_options, csv_options=csv_options)
    with progress_callback(progress) as report:
        runner = open_runner(client, report, all_in_driver_memory(source))
        opened = open_source("SOURCE", source, runner.compute, reading)
        if not opened.is_table:
            raise InputError("SOURCE is an array, not a table. Fit it as it is.")
        table, spec, kept = _surveyed(opened, columns, categorical, runner)
        with _staged(place) as draft:
            ingested_v1.finish(draft, _copy(table, spec, kept, draft, runner))
    return Ingested(table.rows or 0, kept)


def _surveyed(
    source: Concat, columns: ColumnNames | None, categorical: ColumnNames | None, runner: Runner
) -> tuple[Table, Spec, tuple[Column, ...]]:
    """Count the rows and find the levels. Return the table, its spec, and the columns to write."""
    names = source.names
    chosen = source.usual_columns() if columns is None else find_columns("SOURCE", names, columns)
    categories = set(find_columns("SOURCE", names, categorical or []))
    if unchosen := categories - set(chosen):
        j = next(iter(unchosen))
        raise InputError(f"{names[j]!r} is in categorical, but is not one of the columns.")
    if not chosen:
        raise InputError("There are no columns, so there is nothing to write.")
    wanted = [Column(names[j], CATEGORY if j in categories else "", j) for j in chosen]
    own = Input.of(source, wanted)
    _warn_of_matrix(source)
    roles = with_kinds(Roles((own,), Role(0, chosen), None, None, False), runner)
    table, spec = table_and_spec(roles, DataOptions(), drop_first=False)
    spec, ids = replace(spec, missing="keep", levels={}), set[str]()
    try:
        data = Dataset(table, runner)
        if spec.categories:
            levels = LevelCounter(only_categories(spec), "SOURCE", skips_ids=columns is None)
            counts = data.run(read(levels, is_last=True)).value
            spec, ids = spec_with_levels(spec, counts), counts.ids
            check_levels(data, spec, counts, may_grow=True)
        data.count()
    except NoSuchRows:
        raise InputError("SOURCE has no rows, so there is nothing to write.") from None
    if len(ids) == len(spec.factors):
        raise InputError(f"Every column of SOURCE has more than {MAX_LEVELS:,} levels.")
    left_out = [name for name in spec.factors if name in ids]
    for name in left_out:
        warn(f"Left out the column {name!r}: it has more than {MAX_LEVELS:,} levels, like an ID.")
    kept = tuple(column for column in spec.encoding.features if column.name not in ids)
    return data.table.only(spec.factors.keys() - ids), spec, kept


def _warn_of_matrix(source: Concat) -> None:
    """Warn if a matrix was flattened as a grid, with a row for each of its cells.

    It may be a block of features instead, but only a fit's target would show that.
    """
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
    """Yield a hidden folder that is renamed at the end, or the place itself in an object store."""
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


def _copy(
    table: Table, spec: Spec, columns: tuple[Column, ...], draft: Place, runner: Runner
) -> list[str]:
    """Write every column as a zarr array, and return the arrays' names."""
    rows = table.rows or 0
    band_rows = _BAND_BYTES // (8 * len(columns))
    wanted = 1 << (band_rows.bit_length() - 1)  # rounded down to a power of two
    height = min(rows, _MAX_CHUNK_ROWS, max(_MIN_CHUNK_ROWS, wanted))
    keys, tasks = ingested_v1.array_keys(columns), Tasks()
    for key, column in zip(keys, columns, strict=True):
        ingested_v1.create_array(draft.child(key), column, rows, height)
    most = _MAX_DASK_BANDS_PER_TASK if table.source.dask_input_row_bytes else _MAX_BANDS_PER_TASK
    runs = even_runs(-(-rows // height), most, runner.capacities()[0].threads)
    spans = [range(run.start * height, min(rows, run.stop * height)) for run in runs]
    calls = ((_write, table.reader([span]), spec, draft, keys, span.start) for span in spans)
    leaves = add_layer(tasks, "writing", calls)
    if absent := set().union(*runner.run(tasks, table.dask_arrays, leaves, "writing", leaves)):
        warn(f"{len(absent):,} of the chunks of SOURCE were absent, and read as its fill value.")
    return keys


def _write(reader: TableReader, spec: Spec, draft: Place, keys: list[str], row: int) -> set[str]:
    """Write one task's rows from `row` on, and return the chunks that the source lacked."""
    log = ReadLog()
    with draft.explained("the output", writing=True):
        arrays = [ingested_v1.open_array(draft.child(key)) for key in keys]
        stretches = reader.stretches(viewed_rows(spec), [log])
        for band in _bands((_stored_columns(each, spec) for each in stretches), arrays):
            stop_if_cancelled()
            for array, values in zip(arrays, band, strict=True):
                array[row : row + len(values)] = values
            row += len(band[0])
    return log.absent


def _stored_columns(stretch: Stretch, spec: Spec) -> list[np.ndarray]:
    """Return each column as it is written, with a category as its levels' codes."""
    columns: list[np.ndarray] = []
    for name, values in stretch.columns.items():
        if not isinstance(values, Labels):
            columns += [*np.atleast_2d(values.T)]
            continue
        columns.append(codes := index_of_levels(spec.levels[name]).codes([values]))
        if ((codes < 0) & (values.codes != MISSING)).any():
            raise RunError("SOURCE changed while it was read. Run it again when nothing writes.")
    return columns


def _bands(
    pieces: Iterator[list[np.ndarray]], arrays: list[zarr.Array]
) -> Iterator[list[np.ndarray]]:
    """Regroup the rows as whole chunks of the arrays, in buffers that are reused."""
    height, filled = arrays[0].chunks[0], 0
    buffers = [np.empty(height, array.dtype) for array in arrays]
    for columns in pieces:
        top = 0
        while top < len(columns[0]):
            count = min(height - filled, len(columns[0]) - top)
            for buffer, values in zip(buffers, columns, strict=True):
                buffer[filled : filled + count] = values[top : top + count]
            top, filled = top + count, (filled + count) % height
            if not filled:
                yield buffers
    if filled:
        yield [buffer[:filled] for buffer in buffers]
