"""The public `Sketch`, which outlives its data and can be solved, grown, merged and stored."""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

from ..checks import FLAG
from ..data.batching import NO_VALUE
from ..engine.choose_runner import open_runner
from ..engine.runner import Progress
from ..errors import InputError
from ..estimators.estimate import Estimate, RunRecord
from ..formula.columns import spec_of_columns
from ..linalg.least_squares import solve_exact, solve_sketch
from ..messages import setting
from ..options import ColumnNames, DataOptions, FitOptions, JsonObject, ReadOptions
from ..report.html import facts_fragment
from ..report.progress import progress_callback
from ..report.text import describe_sketch, sketch_facts
from ..sketching.plans import Plan
from ..sources.registry import all_in_driver_memory
from ..storage.overlap import require_outside
from ..storage.sketch_state import SketchState
from ..storage.sketch_store import SketchStore, conflict_at
from .fit import Fit
from .sketches.growing import appended, updated
from .sketches.merging import merged
from .sketches.selecting import plan_of, subset

if TYPE_CHECKING:
    from distributed import Client


class _Unstated(str):
    """A default value that can be told from the same word when the user passes it."""


_WARN = _Unstated("warn")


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

    def __init__(self, state: SketchState, revisions: dict[str, str] | None = None) -> None:
        self._state, features = state, state.encoding.features
        # The revision last seen at each path, by which `save` notices another writer. Sketches that
        # grew from one another share this dictionary.
        self._revisions = {} if revisions is None else revisions
        self.feature_names = [column.name for column in features]
        self.target_names = [column.name for column in state.encoding.targets]
        self.levels = {column.name: list(column.levels) for column in features if column.levels}
        self.n_rows, self.n_dropped = state.n_rows, state.n_dropped
        self.seed, self.finished = state.runs[0].seed, state.unfinished is None

    @cached_property
    def plan(self) -> Plan:
        """The sketch's sizes, with the ε that they buy for the rows that it has now."""
        return plan_of(self._state)

    def solve(self, features: ColumnNames | None = None, *, ridge: float = 0.0) -> Fit:
        """Fit some or all of the features, without touching the data.

        Unless the sketch is exact, choose them beforehand: features picked by comparing fits of
        one random sketch void its error bars.
        """
        state = self._finished_state()
        options = FitOptions(ridge, "full" if state.exact else "sketch")
        values, columns, encoding = subset(state, features)
        plan = plan_of(state, encoding)
        if state.exact:
            solution = solve_exact(values, columns, state.n_rows, options.ridge)
        else:
            solution = solve_sketch(values, columns, state.n_rows, plan.eps, options.ridge)
        spec = spec_of_columns(encoding, state.intercept, state.single_target)
        estimate = Estimate.of(spec, solution, plan, {NO_VALUE: state.n_dropped})
        return Fit(estimate, RunRecord(options.accuracy, options.cov, self.seed, passes=1))

    def append(
        self,
        A: object,
        b: object = None,
        *,
        weights: object = None,
        missing: str | None = None,
        storage_options: JsonObject | None = None,
        csv_options: JsonObject | None = None,
        absent_chunks: str = _WARN,
        client: "Client | None" = None,
        progress: Progress | bool | None = None,
    ) -> "Sketch":
        """Return this sketch with further rows, which in a random sketch get their own draws.

        The arguments are `lstsq`'s. The reading options default to those that the sketch was
        given, and b and `weights` to the columns of A that have the sketch's names for them.
        """
        state = self._finished_state()
        if absent_chunks is _WARN:
            earlier = {source.absent_chunks for source in state.sources}
            absent_chunks = earlier.pop() if len(earlier) == 1 else "warn"
        data = DataOptions(
            weights=weights,
            missing=missing or state.missing,
            storage_options=storage_options,
            csv_options=csv_options,
            absent_chunks=absent_chunks,
        )
        with progress_callback(progress) as report:
            runner = open_runner(client, report, all_in_driver_memory(A, b, weights))
            return Sketch(appended(state, A, b, data, runner), self._revisions)

    def update(
        self,
        *,
        missing: str | None = None,
        storage_options: JsonObject | None = None,
        csv_options: JsonObject | None = None,
        absent_chunks: str | None = None,
        client: "Client | None" = None,
        progress: Progress | bool | None = None,
    ) -> "Sketch":
        """Return this sketch with the rows and files that its source has gained, if there are any.

        A source that has shrunk or changed is refused. So are unwritten zarr chunks in the new
        rows, unless `absent_chunks` is "fill", here or when the sketch was made. Options given here
        hold from now on, except `storage_options`, which are never kept.
        """
        given = {
            "missing": missing,
            "storage_options": storage_options,
            "csv_options": csv_options,
            "absent_chunks": absent_chunks,
        }
        changes: JsonObject = {name: value for name, value in given.items() if value is not None}
        ReadOptions(**changes)  # refuses bad values even if there is nothing new
        old = self._finished_state()
        with progress_callback(progress) as report:
            state = updated(old, open_runner(client, report, False), changes)
        return self if state is old else Sketch(state, self._revisions)

    def save(
        self, path: object, *, overwrite: bool = False, storage_options: JsonObject | None = None
    ) -> None:
        """Write the sketch as a zarr group, all or nothing.

        `overwrite` replaces a sketch, but nothing else; and not one that another writer has
        changed since this one was opened from there.
        """
        state, store = self._finished_state(), SketchStore(path, storage_options)
        for source in state.sources:
            require_outside(store.place, source.paths, storage_options)
        store.require_writable(FLAG.checked("overwrite", overwrite))
        if store.holds("checkpoint") and not overwrite:
            raise InputError(
                f"{store.place} holds an unfinished sketch. Choose another path, or replace it "
                "with " + setting("overwrite", True) + "."
            )
        last_seen = self._revisions.get(store.identity, store.revision)
        if store.revision and store.revision != last_seen:
            raise conflict_at(store.place)
        store.write(state)
        self._revisions[store.identity] = store.revision

    def to_dict(self) -> JsonObject:
        """Return its attributes and the paths of its sources as plain values, ready for JSON."""
        names = "feature_names target_names levels n_rows n_dropped seed finished"
        state, progress = self._state, self._state.unfinished
        return {name: getattr(self, name) for name in names.split()} | {
            "weights": state.encoding.weights and state.encoding.weights.name,
            "sources": [path for source in state.sources for path in source.A],
            "share_done": progress.rows_done / progress.rows if progress else 1.0,
            "plan": self.plan.to_dict(),
        }

    def __str__(self) -> str:
        return describe_sketch(self.to_dict())

    def _repr_html_(self) -> str:
        return facts_fragment("Sketch", sketch_facts(self.to_dict()))

    def __repr__(self) -> str:
        size = f"{self.n_rows:,} × {len(self.feature_names):,}"
        state = "" if self.finished else ", unfinished"
        how = "exact" if self._state.exact else f"sketch_rows={self._state.sketch_rows}"
        return f"<Sketch {size}, {how}{state}>"

    def _finished_state(self) -> SketchState:
        """Return the state, or refuse if this is only the checkpoint of an unfinished sketch."""
        if done := self._state.unfinished:
            raise InputError(
                f"This sketch is unfinished: it holds {done.rows_done:,} of {done.rows:,} rows. "
                "Repeat the command that started it, and it will carry on from there."
            )
        return self._state


def state_of(sketch: Sketch) -> SketchState:
    """Return all that a sketch holds, which is not part of its public interface."""
    return sketch._state


def open_sketch(path: object, *, storage_options: JsonObject | None = None) -> Sketch:
    """Read a stored sketch into memory, and check it against its checksum."""
    store = SketchStore(path, storage_options)
    state = store.read()
    return Sketch(state, {store.identity: store.revision})


def merge(sketches: Iterable[Sketch]) -> Sketch:
    """Return the sketch of all the rows of some sketches, which are all exact or all random.

    They must have the same columns, but their levels, shifts and order of columns may differ.
    Random ones need seeds of their own, and the result has the smallest one's rows.
    """
    parts = list(sketches) if isinstance(sketches, Iterable) else []
    if not parts or not all(isinstance(part, Sketch) for part in parts):
        raise InputError("merge takes a list of one or more sketches, from sketch or open_sketch.")
    revisions = {path: seen for part in parts for path, seen in part._revisions.items()}
    return Sketch(merged([part._finished_state() for part in parts]), revisions)
