"""Writing a prediction for every row of a source, in parallel."""

import contextlib
import itertools
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..data.batching import RowCounts, batch_rows
from ..data.catalog import inputs_in, is_in_driver_memory
from ..data.partitions import max_task_rows, task_spans
from ..data.table import Table, TableReader
from ..engine.blas import one_blas_thread
from ..engine.choose_runner import open_runner
from ..engine.local import stop_if_cancelled
from ..engine.memory import resources_for
from ..engine.reduction import add_layer, nbytes_of, shared
from ..engine.runner import Progress, Runner, Tasks
from ..errors import InputError, RunError, require_extra, warn
from ..estimators.estimate import Estimate
from ..io.drafts import Draft, drafting, require_vacant
from ..io.folders import Folder
from ..io.listing import is_path
from ..io.places import Place
from ..options import JsonObject, ReadOptions
from ..report.progress import progress_callback
from ..sources.base import ReadLog
from ..sources.names import listed
from ..storage.overlap import require_outside
from ..storage.predictions import PredictedRows, PredictionWriter, WrittenFiles
from ..storage.predictions_zarr import ZarrPredictionWriter
from .matching import matched
from .prediction import Predictor

if TYPE_CHECKING:
    from distributed import Client

    from .kept_columns import KeptColumns

_run_name = ContextVar("run_name", default="")
_PART_VALUES, _MIN_PART_ROWS = 2**23, 2**18
"""These size the output of one task.

Larger files are quicker to read later, but one for an object store is held in memory until sent.
"""
_BATCH_COPIES, _WRITER_BYTES = 4, 48 * 2**20
"""A task's memory allows for this many copies of a batch, and this much for the file writer."""
_NOT_FINITE = "the prediction is not finite"


@dataclass(frozen=True, eq=False)
class _WriteJob:
    """What all the tasks that write one output have in common."""

    predictor: Predictor
    kept: "KeptColumns | None"
    writer: PredictionWriter
    draft: Draft


class _TaskOutput(NamedTuple):
    """The files that one task wrote, its counts of nulls, and the chunks that it found absent."""

    written: WrittenFiles
    null_causes: Counter[str]
    nulls: int
    absent: set[str]


def write_predictions(
    estimate: Estimate,
    data: object,
    out: object,
    keep: object,
    reading: ReadOptions,
    client: "Client | None",
    progress: Progress | bool | None,
) -> JsonObject:
    """Write a prediction for each row of the data, all or nothing, and return the counts."""
    place, writer_class = _destination(out, reading.storage_options)
    spec = estimate.spec
    named = [f"prediction_{name}" for name in spec.outcome_names]
    predicted = ["prediction"] if spec.single_outcome else named
    names = _names_to_keep(keep, predicted)
    for each in inputs_in(data):
        require_outside(place, each, reading.storage_options)
    require_vacant(place, writer_class.marker_file)
    with progress_callback(progress) as report:
        runner = open_runner(client, report, is_in_driver_memory(data))
        table, spec = matched(spec, data, reading, names, runner.compute)
        table = table.counted(runner)
        predictor = Predictor(spec, estimate.predictor)
        kept = _kept_columns(table, names)
        writer = writer_class(kept.types if kept else {}, predicted, table.rows or 0)
        table = table.shipped() if runner.remote else table
        spans = _spans(table, predictor, writer, runner, place)
        with drafting(place, writer_class.marker_file) as draft:
            parts = _run(_WriteJob(predictor, kept, writer, draft), table, spans, runner)
            record = _record(writer, parts)
            with_nulls = frozenset[str]().union(*(part.written.with_nulls for part in parts))
            metadata_files = writer.metadata_files(with_nulls, record | {"run": _run_name.get()})
            with place.explained("the output", writing=True):
                draft.commit([key for part in parts for key in part.written.keys], metadata_files)
    if absent := set[str]().union(*(part.absent for part in parts)):
        warn(f"{len(absent):,} of the source's chunks were absent, and read as its fill value.")
    if record["n_null"]:
        why = "; ".join(f"in {count:,}, {cause}" for cause, count in record["null_causes"].items())
        warn(f"{record['n_null']:,} of {writer.rows:,} rows have a null prediction: {why}.")
    return {"out": str(place)} | record


@contextlib.contextmanager
def signed_as(name: str) -> Iterator[None]:
    """Record a name in predictions written within the block, for `written_by` after a crash."""
    token = _run_name.set(name)
    try:
        yield
    finally:
        _run_name.reset(token)


def written_by(name: str, out: str) -> JsonObject | None:
    """Return the counts of an output, if it is finished and was signed with this name."""
    place, writer_class = _destination(out, None)
    with place.explained("the output", opening=True):
        marker = Folder.at(place).read(writer_class.marker_file)
    try:
        record = writer_class.read_counts(marker or b"")
    except (LookupError, OSError, TypeError, ValueError):
        return None
    return {"out": str(place)} | record if record.pop("run", None) == name else None


def _destination(
    out: object, storage_options: JsonObject | None
) -> tuple[Place, type[PredictionWriter]]:
    """Return the output's place, and the class of writer that its suffix calls for."""
    if not is_path(out):
        raise InputError(f"out must be a path or a URL; got a {type(out).__name__}.")
    place = Place.of(out, storage_options)
    match os.path.splitext(place.url)[1].lower():
        case ".zarr":
            return place, ZarrPredictionWriter
        case ".parquet":
            require_extra("pyarrow", "tables", "Writing Parquet")
            from ..storage.predictions_parquet import ParquetPredictionWriter

            return place, ParquetPredictionWriter
    raise InputError(
        f"The output {place} must end in .parquet, for a folder of Parquet files, or in .zarr."
    )


def _names_to_keep(keep: Any, predicted: Sequence[str]) -> list[str]:
    names: list[Any] = [] if keep is None else listed(keep)
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"keep takes the names of columns; got {name!r}.")
    for name, count in Counter(name.casefold() for name in (*names, *predicted)).items():
        if count > 1:
            raise InputError(f"The output would have two columns called {name!r}. Change keep.")
    if names:
        require_extra("pyarrow", "tables", "Keeping columns")
    return names


def _kept_columns(table: Table, names: Sequence[str]) -> "KeptColumns | None":
    if not names:
        return None
    from .kept_columns import KeptColumns  # needs pyarrow, which is optional

    return KeptColumns.of(table, names)


def _spans(
    table: Table, predictor: Predictor, writer: PredictionWriter, runner: Runner, out: Place
) -> list[range]:
    """Return the rows that each task writes, or refuse work that does not fit in memory."""
    if not writer.rows:
        return []
    batch = _BATCH_COPIES * 8 * predictor.width * batch_rows(predictor.width)
    held = 0 if out.is_local else 8 * _PART_VALUES  # a file is sent when it is whole
    fixed = batch + 2 * nbytes_of(predictor.linear) + _WRITER_BYTES + held
    remedy = "Keep fewer columns"
    resources = resources_for(lambda r: r.reader_bytes + fixed, table.sources, runner, remedy)
    most = max(_MIN_PART_ROWS, _PART_VALUES // (len(writer.kept) + len(writer.predicted)))
    spans = task_spans(table, resources.threads, max_task_rows(table, most))
    starts = {span.start // writer.row_alignment * writer.row_alignment for span in spans}
    return [range(*pair) for pair in itertools.pairwise([*sorted(starts), writer.rows])]


def _run(job: _WriteJob, table: Table, spans: Sequence[range], runner: Runner) -> list[_TaskOutput]:
    if not spans:
        return []
    tasks = Tasks()
    job_argument = shared(tasks, job)
    calls = [
        (_write_part, job_argument, table.reader([span]), i, span) for i, span in enumerate(spans)
    ]
    leaves = add_layer(tasks, "scoring", calls)
    return runner.run(tasks, table.dask_arrays, leaves, "scoring", leaves)


def _record(writer: PredictionWriter, parts: Sequence[_TaskOutput]) -> JsonObject:
    causes: Mapping[str, int] = sum((part.null_causes for part in parts), Counter())
    return {
        "columns": [*writer.kept, *writer.predicted],
        "n_rows": writer.rows,
        "n_null": sum(part.nulls for part in parts),
        "null_causes": dict(sorted(causes.items())),
    }


def _write_part(job: _WriteJob, reader: TableReader, part: int, span: range) -> _TaskOutput:
    """Predict and write the rows of `span`. This is the task numbered `part`."""
    logs = [ReadLog() for _ in reader.readers]
    counts, unknown, nulls = RowCounts(), Counter[str](), 0
    queue = job.kept.queue_for(reader) if job.kept else None
    if queue:
        reader = queue.reader

    def scored() -> Iterator[PredictedRows]:
        nonlocal nulls
        for stretch in reader.stretches(job.predictor.batch_rows, logs):
            stop_if_cancelled()
            values = job.predictor.of_stretch(stretch, counts, unknown, strict=False)
            if not (finite := np.isfinite(values)).all():
                values[~finite] = np.nan
                nulls += len(values) - int(np.count_nonzero(finite.all(axis=1)))
            yield PredictedRows(values, queue.take(len(values)) if queue else ())
        if logs[0].rows != len(span):
            raise RunError("The source changed while it was read. Run again when nothing writes.")

    with one_blas_thread(), job.draft.place.explained("the output", writing=True):
        written = job.writer.write(job.draft, part, span, scored())
    causes = counts.left_out + Counter({f"there are {why}": n for why, n in unknown.items()})
    causes[_NOT_FINITE] = nulls - causes.total()
    return _TaskOutput(written, causes, nulls, set[str]().union(*(log.absent for log in logs)))
