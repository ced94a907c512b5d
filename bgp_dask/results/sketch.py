"""A sketch that outlives its data: solve it, grow it, keep it."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

from .. import checks, engine, solver
from .. import sketches as records
from ..errors import InputError
from ..planner import Plan
from ..report.html import facts_fragment
from ..report.progress import progress_callback
from ..report.text import describe_sketch, sketch_facts
from ..sources import all_in_driver_memory
from ..sources.encoding import NUMBER, Column
from ..sources.outputs import require_outside
from ..store import Record, Shelf
from ..store.shelf import conflict_at
from .fit import Fit


class Sketch:
    """The compressed rows of a regression. No method changes it: each returns a new one.

    Attributes
    ----------
    feature_names, target_names, levels
        The source's columns that it holds, and every level of each category among them.
    n_rows, n_dropped
        The rows in it, and those left out for a missing value.
    plan, seed
        Its sizes, with the ε that they buy now, and the seed of its first rows.
    finished
        False for the checkpoint of an interrupted run, which can only be looked at.
    """

    def __init__(self, record: Record, revisions: dict[str, str] | None = None) -> None:
        self._record, features = record, record.encoding.features
        # What this sketch and its relatives last saw at each path, to notice another writer.
        self._revisions = {} if revisions is None else revisions
        self.feature_names = [column.name for column in features]
        self.target_names = [column.name for column in record.encoding.targets]
        self.levels = {column.name: list(column.levels) for column in features if column.levels}
        self.n_rows, self.n_dropped = record.n_rows, record.n_dropped
        self.seed, self.finished = record.runs[0].seed, record.unfinished is None

    @cached_property
    def plan(self) -> Plan:
        return records.plan_of(self._record)

    def solve(self, features: Any = None, *, ridge: float = 0.0) -> Fit:
        """Fit some or all of the features, without touching the data.

        Choose them beforehand: features picked by comparing fits of one sketch void its error bars.
        """
        ridge = checks.real_between("ridge", ridge, 0, math.inf, with_low=True)
        record = self._whole()
        values, columns, encoding = records.subset(record, features)
        plan = records.plan_of(record, encoding)
        solution = solver.solve_sketch(values, columns, record.n_rows, plan.eps, ridge)
        return Fit(solution, encoding, record, plan=plan, seed=self.seed, passes=1)

    def append(
        self,
        A: Any,
        b: Any = None,
        *,
        weights: Any = None,
        missing: str | None = None,
        storage_options: dict[str, Any] | None = None,
        csv_options: dict[str, Any] | None = None,
        absent_chunks: str = "warn",
        client: Any = None,
        progress: Any = None,
    ) -> "Sketch":
        """This sketch and these further rows, which get random draws of their own.

        The arguments are `lstsq`'s. `missing` defaults to what the sketch was made with, and b
        and `weights` to the columns of A that have the sketch's names for them.
        """
        data = {
            "weights": weights,
            "missing": missing,
            "storage_options": storage_options,
            "csv_options": csv_options,
            "absent_chunks": absent_chunks,
        }
        record = self._whole()
        with progress_callback(progress) as report:
            runner = engine.open_runner(client, report, all_in_driver_memory(A, b, weights))
            return Sketch(records.appended(record, A, b, data, runner), self._revisions)

    def update(
        self,
        *,
        missing: str | None = None,
        storage_options: dict[str, Any] | None = None,
        csv_options: dict[str, Any] | None = None,
        absent_chunks: str | None = None,
        client: Any = None,
        progress: Any = None,
    ) -> "Sketch":
        """This sketch and the rows and files that its source has gained; itself, if there are none.

        A source that has shrunk or changed is refused. So are unwritten zarr chunks in the new
        rows, unless `absent_chunks` is "fill", here or when the sketch was made. `missing` and
        `csv_options` change how the source is read, from now on.
        """
        options = {
            "storage_options": storage_options,
            "absent_chunks": absent_chunks,
            "missing": missing,
            "csv_options": csv_options,
        }
        if missing is not None:
            checks.one_of("missing", missing, ("raise", "drop"))
        if absent_chunks is not None:
            checks.one_of("absent_chunks", absent_chunks, ("warn", "raise", "fill"))
        old = self._whole()
        with progress_callback(progress) as report:
            record = records.updated(old, engine.open_runner(client, report, False), options)
        return self if record is old else Sketch(record, self._revisions)

    def save(
        self, path: Any, *, overwrite: bool = False, storage_options: dict[str, Any] | None = None
    ) -> None:
        """Write it as a zarr group, all or nothing.

        `overwrite` replaces a sketch, but nothing else; and not one that another writer has
        changed since this one was opened from there.
        """
        record, shelf = self._whole(), Shelf(path, storage_options)
        for source in record.sources:
            require_outside(shelf.place, source.paths, storage_options)
        shelf.require_writable(checks.flag("overwrite", overwrite))
        if shelf.holds("checkpoint") and not overwrite:
            raise InputError(
                f"{shelf.place} holds an unfinished sketch. Choose another path, or replace it "
                "with overwrite=True (--overwrite)."
            )
        if shelf.revision not in ("", self._revisions.get(shelf.identity, shelf.revision)):
            raise conflict_at(shelf.place)
        shelf.write(record)
        self._revisions[shelf.identity] = shelf.revision

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON and keyed by the attribute names, and where it came from."""
        names = "feature_names target_names levels n_rows n_dropped seed finished"
        record = self._record
        return {name: getattr(self, name) for name in names.split()} | {
            "weights": record.encoding.weights and record.encoding.weights.name,
            "sources": [path for source in record.sources for path in source.A],
            "share_done": record.unfinished.rows_done / record.unfinished.rows
            if record.unfinished
            else 1.0,
            "plan": self.plan.to_dict(),
        }

    def __str__(self) -> str:
        return describe_sketch(self.to_dict())

    def _repr_html_(self) -> str:
        return facts_fragment("Sketch", sketch_facts(self.to_dict()))

    def __repr__(self) -> str:
        size = f"{self.n_rows:,} × {len(self.feature_names):,}"
        state = "" if self.finished else ", unfinished"
        return f"<Sketch {size}, sketch_rows={self._record.sketch_rows}{state}>"

    def _weighted(self, weighted: bool) -> "Sketch":
        """For scikit-learn, where a batch with no weights has weights of 1."""
        weights = Column("weights", NUMBER) if weighted else None
        return Sketch(
            replace(self._record, encoding=replace(self._record.encoding, weights=weights))
        )

    def _whole(self) -> Record:
        if state := self._record.unfinished:
            raise InputError(
                f"This sketch is unfinished: it holds {state.rows_done:,} of {state.rows:,} rows. "
                "Repeat the command that started it, and it will carry on from there."
            )
        return self._record


def open_sketch(path: Any, *, storage_options: dict[str, Any] | None = None) -> Sketch:
    """Read a stored sketch into memory, and check it against its checksum."""
    shelf = Shelf(path, storage_options)
    record = shelf.read()
    return Sketch(record, {shelf.identity: shelf.revision})


def merge(sketches: Iterable[Sketch]) -> Sketch:
    """The sketch of all their rows. They need the same columns, and seeds of their own.

    Levels, shifts and the order of columns may differ. The result has the smallest one's rows.
    """
    parts = list(sketches) if isinstance(sketches, Iterable) else []
    if not parts or not all(isinstance(part, Sketch) for part in parts):
        raise InputError("merge takes a list of one or more sketches, from sketch or open_sketch.")
    revisions = {path: seen for part in parts for path, seen in part._revisions.items()}
    return Sketch(records.merged([part._whole() for part in parts]), revisions)
