"""Writing a prediction for every row of a source, in parallel."""

import contextlib
import itertools
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from dask.task_spec import DataNode, TaskRef

from ..arrays import Floats
from ..data.batch import batch_rows
from ..data.catalog import inputs_in, is_here
from ..data.dataset import spans_of
from ..data.table import Table, TableReader
from ..engine.blas import one_blas_thread
from ..engine.connecting import open_runner
from ..engine.local import stop_if_cancelled
from ..engine.memory import resources_for
from ..engine.reduction import add_layer
from ..engine.runner import Progress, Runner, Tasks, unique_name
from ..errors import InputError, RunError, require_extra, warn
from ..io.drafts import Draft, drafting, require_vacant
from ..io.folders import Folder
from ..io.listing import is_path
from ..io.places import Place
from ..options import JsonObject, ReadOptions
from ..report.progress import progress_callback
from ..sources.base import ReadLog
from ..sources.names import listed
from ..storage.outputs import require_outside
from ..storage.predictions import Layout, Scored, Written
from ..storage.predictions_zarr import ZarrLayout

if TYPE_CHECKING:
    from distributed import Client

    from .kept_columns import Cargo

_run_name = ContextVar("run_name", default="")
_PART_VALUES, _MIN_PART_ROWS = 2**23, 2**18
_BATCH_COPIES, _WRITER_BYTES = 4, 48 * 2**20
_MAX_SENT_BYTES = 2**18
_NOT_FINITE = "the prediction is not finite"


class Scorer(Protocol):
    """A fit, ready for one table."""

    @property
    def width(self) -> int: ...

    @property
    def nbytes(self) -> int: ...

    def leniently(self, reader: TableReader, log: ReadLog) -> Iterator[Floats]:
        """Rows × targets. A row that cannot be scored gets NaN, and is counted in `log.causes`."""


class Opener(Protocol):
    def __call__(
        self, data: object, reading: ReadOptions, keep: Sequence[str], runner: Runner
    ) -> tuple[Table, Scorer]:
        """The table is counted, and carries the columns in `keep`."""


@dataclass(frozen=True, eq=False)
class _Job:
    scorer: Scorer
    cargo: "Cargo | None"
    layout: Layout
    draft: Draft


class _Part(NamedTuple):
    written: Written
    nulls: int
    log: ReadLog


def write_predictions(
    opener: Opener,
    targets: Sequence[str] | None,
    data: object,
    out: object,
    keep: object,
    reading: ReadOptions,
    client: "Client | None",
    progress: Progress | bool | None,
) -> JsonObject:
    """`targets` is None if there is only one, which then needs no name."""
    place, kind = _destination(out, reading.storage_options)
    predicted = [f"prediction_{name}" for name in targets] if targets else ["prediction"]
    names = _names_to_keep(keep, predicted)
    for each in inputs_in(data):
        require_outside(place, each, reading.storage_options)
    require_vacant(place, kind.seal)
    with progress_callback(progress) as report:
        runner = open_runner(client, report, is_here(data))
        table, scorer = opener(data, reading, names, runner)
        cargo = _cargo(table, names)
        layout = kind(cargo.types if cargo else {}, predicted, table.rows or 0)
        table = table.shipped() if runner.remote else table
        spans = _spans(table, scorer, layout, runner, place)
        with drafting(place, kind.seal) as draft:
            parts = _run(_Job(scorer, cargo, layout, draft), table, spans, runner)
            record = _record(layout, parts)
            with_nulls = frozenset[str]().union(*(part.written.with_nulls for part in parts))
            closing = layout.closing(with_nulls, record | {"run": _run_name.get()})
            with place.explained("the output", writing=True):
                draft.commit([key for part in parts for key in part.written.keys], closing)
    if absent := set[str]().union(*(part.log.absent for part in parts)):
        warn(f"{len(absent):,} of the source's chunks were absent, and read as its fill value.")
    if record["n_null"]:
        why = "; ".join(f"in {count:,}, {cause}" for cause, count in record["null_causes"].items())
        warn(f"{record['n_null']:,} of {layout.rows:,} rows have a null prediction: {why}.")
    return {"out": str(place)} | record


@contextlib.contextmanager
def signed_as(name: str) -> Iterator[None]:
    """For a caller that must recognise its own output after a crash."""
    token = _run_name.set(name)
    try:
        yield
    finally:
        _run_name.reset(token)


def written_by(name: str, out: str) -> JsonObject | None:
    """What `write_predictions` returned, if the output is finished and was signed so."""
    place, kind = _destination(out, None)
    with place.explained("the output", opening=True):
        seal = Folder.at(place).read(kind.seal)
    try:
        record = kind.record_in(seal or b"")
    except (LookupError, OSError, TypeError, ValueError):
        return None
    return {"out": str(place)} | record if record.pop("run", None) == name else None


def _destination(out: object, storage_options: JsonObject | None) -> tuple[Place, type[Layout]]:
    if not is_path(out):
        raise InputError(f"out must be a path or a URL; got a {type(out).__name__}.")
    place = Place.of(out, storage_options)
    match os.path.splitext(place.url)[1].lower():
        case ".zarr":
            return place, ZarrLayout
        case ".parquet":
            require_extra("pyarrow", "tables", "Writing Parquet")
            from ..storage.predictions_parquet import ParquetLayout

            return place, ParquetLayout
    raise InputError(
        f"The output {place} must end in .parquet, for a folder of Parquet files, or in .zarr."
    )


def _names_to_keep(keep: Any, predicted: Sequence[str]) -> list[str]:
    names: list[Any] = [] if keep is None else listed(keep)
    for name in (name for name in names if not isinstance(name, str)):
        raise InputError(f"keep takes the names of columns; got {name!r}.")
    for name, count in Counter(name.casefold() for name in (*names, *predicted)).items():
        if count > 1:
            raise InputError(f"The output would have two columns called {name!r}. Change keep.")
    if names:
        require_extra("pyarrow", "tables", "Keeping columns")
    return names


def _cargo(table: Table, names: Sequence[str]) -> "Cargo | None":
    if not names:
        return None
    from .kept_columns import Cargo

    return Cargo.of(table, names)


def _spans(table: Table, scorer: Scorer, layout: Layout, runner: Runner, out: Place) -> list[range]:
    """One for each task. Refuses work that does not fit in memory."""
    if not layout.rows:
        return []
    batch = _BATCH_COPIES * 8 * scorer.width * batch_rows(scorer.width)
    held = 0 if out.is_local else 8 * _PART_VALUES  # a file is sent when it is whole
    fixed = batch + scorer.nbytes + _WRITER_BYTES + held
    remedy = "Keep fewer columns"
    resources = resources_for(lambda r: r.reader_bytes + fixed, table, runner, remedy)
    most = max(_MIN_PART_ROWS, _PART_VALUES // (len(layout.kept) + len(layout.predicted)))
    spans = spans_of(table, resources.threads, most)
    starts = {span.start // layout.step * layout.step for span in spans}
    return [range(*pair) for pair in itertools.pairwise([*sorted(starts), layout.rows])]


def _run(job: _Job, table: Table, spans: Sequence[range], runner: Runner) -> list[_Part]:
    if not spans:
        return []
    key = unique_name("scorer")
    # A small job travels with each task, or Dask would pile the tasks on the worker that holds it.
    tasks: Tasks = {key: DataNode(key, job)} if job.scorer.nbytes > _MAX_SENT_BYTES else {}
    own = TaskRef(key) if tasks else job
    calls = [(_write_part, own, table.reader([span]), i, span) for i, span in enumerate(spans)]
    leaves = add_layer(tasks, "scoring", calls)
    return runner.run(tasks, table.dask_arrays, leaves, "scoring", leaves)


def _record(layout: Layout, parts: Sequence[_Part]) -> JsonObject:
    causes: Mapping[str, int] = sum((part.log.causes for part in parts), Counter())
    return {
        "columns": [*layout.kept, *layout.predicted],
        "n_rows": layout.rows,
        "n_null": sum(part.nulls for part in parts),
        "null_causes": dict(sorted(causes.items())),
    }


def _write_part(job: _Job, reader: TableReader, part: int, span: range) -> _Part:
    log, nulls, unloader = ReadLog(), 0, None
    if job.cargo:
        from .kept_columns import Unloader

        reader = (unloader := Unloader(job.cargo, reader)).reader

    def scored() -> Iterator[Scored]:
        nonlocal nulls
        for values in job.scorer.leniently(reader, log):
            stop_if_cancelled()
            if not (finite := np.isfinite(values)).all():
                values[~finite] = np.nan
                nulls += len(values) - int(np.count_nonzero(finite.all(axis=1)))
            log.rows += len(values)
            yield Scored(values, unloader.take(len(values)) if unloader else ())
        if log.rows != len(span):
            raise RunError("The source changed while it was read. Run again when nothing writes.")

    with (
        one_blas_thread(),
        np.errstate(over="ignore", invalid="ignore"),
        job.draft.place.explained("the output", writing=True),
    ):
        written = job.layout.write(job.draft, part, span, scored())
    log.causes[_NOT_FINITE] = nulls - log.causes.total()
    return _Part(written, nulls, log)
