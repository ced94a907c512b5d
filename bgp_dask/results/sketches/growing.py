"""Adding rows to a sketch: those given to `append`, and those that `update` finds in a source."""

import contextlib
import hashlib
import itertools
from collections.abc import Iterator
from dataclasses import replace

from ...engine.runner import Runner
from ...errors import InputError, NoSuchRows, warn
from ...formula.encoding import Encoding
from ...options import DataOptions, JsonObject
from ...sketching.admission import admit
from ...sketching.kept import ASKED_FOR, plan_for_more_rows
from ...sketching.plans import exact_plan
from ...sources.columns import CATEGORY
from ...sources.csv.options import storable_options, with_earlier
from ...sources.registry import list_parts
from ...storage.sketch_state import SketchedFile, SketchState, SourceArguments
from .changes import grown_parts, require_written
from .fingerprints import file_records, source_of
from .making import blank_state, filled
from .merging import merged, require_same_columns, shift_for
from .new_rows import TARGETS, WEIGHTS, NewRows
from .recognising import (
    FileMatches,
    match_files,
    require_new_files,
    require_new_rows,
    with_fingerprints,
)

_MAX_NAMES_SHOWN = 8


def appended(
    state: SketchState, A: object, b: object, data: DataOptions, runner: Runner
) -> SketchState:
    """Return the state with the rows of A and b added.

    b and the weights default to the columns of A that have the sketch's names for them.
    """
    own = state.encoding
    if b is None:
        b = [column.name for column in own.targets]
    if data.weights is None and own.weights:
        data = replace(data, weights=own.weights.name)
    data = replace(data, csv_options=with_earlier(own.csv_options, data.csv_options))
    by_labels = len(own.column_labels) == len(own.features)
    features = None if by_labels else [column.name for column in own.features]
    rows = _open(state, runner, A, b, replace(data, features=features))
    if not own.named and rows.spec.encoding.source_columns != own.source_columns:
        raise InputError(
            f"The sketch was made from {own.source_columns} columns, but A has "
            f"{rows.spec.encoding.source_columns}. Without names, they must be the same ones."
        )
    files = file_records(rows, None, data) if source_of(rows, A, b, data) else ()
    known = with_fingerprints(state.files, data.storage_options) if files else state.files
    require_new_files(known, files, data.storage_options)
    state = replace(_with_rows(state, rows), files=known + files)
    return _with_csv_options(state, rows.spec.encoding.csv_options)


def updated(state: SketchState, runner: Runner, changes: JsonObject) -> SketchState:
    """Return the state with what its sources have gained, or the same object if that is nothing.

    `changes` are some of the `ReadOptions`.
    """
    if not state.sources:
        raise InputError(
            "This sketch was made from data with no path, so it has no source to follow. Use "
            "append to add rows."
        )
    state, storage = _with_changes(state, changes), changes.get("storage_options")
    listings = [{p.name: p.stamp for p in list_parts(each.A, storage)} for each in state.sources]
    followed = [{} if s.separate else own for s, own in zip(state.sources, listings, strict=True)]
    known = match_files(state.files, followed, storage)
    if [part.names for part in known.files] != [part.names for part in state.files]:
        state = replace(state, files=known.files)
    own = {name for source in state.sources for name in source.csv_options or ()}
    inherited = {k: v for k, v in (state.encoding.csv_options or {}).items() if k not in own}
    for index, (source, listing) in enumerate(zip(state.sources, listings, strict=True)):
        options = DataOptions(
            source.missing,
            changes.get("absent_chunks", "fill" if source.absent_chunks == "fill" else "raise"),
            with_earlier(inherited, source.csv_options),
            storage,
            weights=source.weights,
            features=source.features,
        )
        state = _SourceUpdater(index, source, runner, options).caught_up(state, listing, known)
    return state


def _with_changes(state: SketchState, changes: JsonObject) -> SketchState:
    """Return the state with these reading options from now on, or itself if it has them already."""
    kept = {name: changes[name] for name in ("missing", "absent_chunks") if name in changes}
    given = storable_options(changes.get("csv_options")) or {}
    sources = tuple(
        replace(source, **kept, csv_options=((source.csv_options or {}) | given) or None)
        for source in state.sources
    )
    if sources == state.sources:
        return state
    state = replace(state, sources=sources, missing=kept.get("missing", state.missing))
    return _with_csv_options(state, ((state.encoding.csv_options or {}) | given) or None)


def _with_csv_options(state: SketchState, csv_options: JsonObject | None) -> SketchState:
    return replace(state, encoding=replace(state.encoding, csv_options=csv_options))


class _SourceUpdater:
    """Brings a sketch up to date with one of its sources."""

    def __init__(
        self, index: int, source: SourceArguments, runner: Runner, options: DataOptions
    ) -> None:
        self._index, self._source, self._runner, self._options = index, source, runner, options

    def caught_up(
        self, state: SketchState, listed: dict[str, str], known: FileMatches
    ) -> SketchState:
        """Return the state with the source's new rows. `listed` has the stamp of each part."""
        maybe_changed, new_names = self._compare_listing(state, listed)
        new_names = [name for name in new_names if name not in known.copies]
        if maybe_changed:
            names = None if self._source.separate else [part.names[0] for part in maybe_changed]
            rows = self._opened(state, names, (0, 1), maybe_changed)
            for old, now in grown_parts(rows, maybe_changed, known.intact):
                now = replace(now, source=self._index, start=old.start)
                (now,) = with_fingerprints([now], self._options.storage_options)
                state = self._with_growth(state, old, now)
        if new_names:
            try:
                with _naming_in_errors(new_names):
                    rows = self._opened(state, new_names, None)
            except NoSuchRows:  # empty so far; the next update looks again
                return state
            new = file_records(rows, self._index, self._options)
            require_new_rows(state.files, new, "Keep only one of the two in the source.")
            files = with_fingerprints(state.files, self._options.storage_options, listed) + new
            with _naming_in_errors(new_names):
                state = replace(_with_rows(state, rows), files=files)
        return state

    def _compare_listing(
        self, state: SketchState, listed: dict[str, str]
    ) -> tuple[list[SketchedFile], list[str]]:
        """Return the known parts that may have changed, and the names of the new ones."""
        own = [part for part in state.files if part.source == self._index]
        if gone := [name for part in own for name in part.names if name not in listed]:
            raise InputError(
                f"The source has shrunk: {gone[0]} is in the sketch, but is gone. Rows cannot be "
                "taken out of a sketch. Restore it, or sketch the source afresh."
            )
        if self._source.separate:
            return own, []
        # A file that was appended by hand is not new when the source comes to include it.
        known = {
            part.names[0]: part
            for part in [*state.files, *own]
            if len(part.names) == 1 and part.names[0] in listed
        }
        maybe_changed = [
            part
            for name, part in known.items()
            if part.source in (None, self._index) and (not part.stamp or part.stamp != listed[name])
        ]
        return maybe_changed, [name for name in listed if name not in known]

    def _with_growth(self, state: SketchState, old: SketchedFile, now: SketchedFile) -> SketchState:
        """Return the state with the record `now` in place of `old`, and any rows gained."""
        files = tuple(now if part is old else part for part in state.files)
        if now.rows > old.rows:
            names = None if self._source.separate else now.names
            rows = self._opened(state, names, (old.rows, now.rows))
            if self._options.absent_chunks == "raise":
                require_written(rows)
            state = _with_rows(state, rows)
        return replace(state, files=files)

    def _opened(
        self,
        state: SketchState,
        only: list[str] | None,
        row_range: tuple[int, int | None] | None,
        known: list[SketchedFile] | None = None,
    ) -> NewRows:
        """Open some of the source's parts and rows, and refuse them if they have changed shape."""
        source = self._source
        try:
            rows = _open(state, self._runner, source.A, source.b, self._options, only, row_range)
        except NoSuchRows:
            if known and any(part.rows for part in known):
                raise InputError(
                    f"The source has shrunk: {known[0].names[0]} has no rows any more. Restore "
                    "it, or sketch the source afresh."
                ) from None
            raise
        if rows.spec.encoding.source_columns != source.columns:
            raise InputError(
                f"The source's columns have changed: {rows.parts[0].name} has "
                f"{rows.spec.encoding.source_columns}, not {source.columns}. Sketch it afresh."
            )
        return rows


@contextlib.contextmanager
def _naming_in_errors(files: list[str]) -> Iterator[None]:
    """Name the first file in an InputError from the block, whose row numbers count from there."""
    try:
        yield
    except InputError as error:
        if type(error) is not InputError:
            raise
        more = f" and {len(files) - 1:,} after it" * (len(files) > 1)
        raise InputError(f"In the new part {files[0]}{more}: " + error.args[0]) from None


def _open(
    state: SketchState,
    runner: Runner,
    A: object,
    b: object,
    options: DataOptions,
    only: list[str] | None = None,
    row_range: tuple[int, int | None] | None = None,
) -> NewRows:
    """Open rows as the sketch's own were opened, and refuse them if their columns differ."""
    levels = {c.name: c.levels for c in state.encoding.features if c.kind == CATEGORY}
    options = replace(options, intercept=state.intercept, categorical=[*levels] or None)
    rows = NewRows.open(A, b, options, runner, only, row_range, levels)
    encoding = _with_own_names(state.encoding, rows)
    require_same_columns(state, encoding, state.intercept)
    return NewRows(rows.data, replace(rows.spec, columns=encoding))


def _with_own_names(own: Encoding, rows: NewRows) -> Encoding:
    """Return the new rows' encoding, with the sketch's names for columns that came without any."""
    encoding = _matched_by_labels(own, rows.spec.encoding)
    place = rows.input_of(TARGETS)
    source = rows.data.table.sources[place]
    if place != 0 and not (source.is_table or source.named):
        if len(encoding.targets) != len(own.targets):
            raise InputError(
                f"The sketch has {len(own.targets)} targets, but b has {len(encoding.targets)}."
            )
        encoding = replace(encoding, targets=own.targets)
    if own.weights and encoding.weights and rows.input_of(WEIGHTS) != 0:
        encoding = replace(encoding, weights=own.weights)
    return encoding


def _matched_by_labels(own: Encoding, new: Encoding) -> Encoding:
    """Rename new features to the sketch's x0, x1, … by the labels that its array had, if any."""
    if not own.column_labels or not (new.named or new.column_labels):
        return new
    ours = {own.column_labels[column.position]: column.name for column in own.features}
    theirs = [c.name if new.named else new.column_labels[c.position] for c in new.features]
    if theirs == [*ours] and not new.named:
        return new
    if not new.named and ours.keys().isdisjoint(theirs):
        warn("A has none of the sketch's column labels, so its columns were taken by position.")
        return new
    if sorted(theirs) != sorted(ours):
        raise InputError(
            f"The sketch has the columns {[*ours][:_MAX_NAMES_SHOWN]}, but A has "
            f"{theirs[:_MAX_NAMES_SHOWN]}. Pass the same ones, or a plain array."
        )
    features = (replace(c, name=ours[name]) for c, name in zip(new.features, theirs, strict=True))
    return replace(new, features=tuple(features), source_columns=own.source_columns)


def _with_rows(state: SketchState, rows: NewRows) -> SketchState:
    """Return the state with more rows. A random sketch streams them, padded to a whole segment."""
    if state.exact:
        sizes = exact_plan(rows.shape, ASKED_FOR, state.delta)
    else:
        sizes = plan_for_more_rows(rows.shape, state.sketch_rows)
    plan = admit(sizes, rows.data)
    seed = _fresh_seed(state)
    shift = shift_for(rows.spec.encoding, state)
    total = rows.compressed(shift, plan, seed)
    rows.data.warn_of_absent_chunks()
    more = filled(replace(blank_state(rows.spec, plan, seed), shift=shift), total)
    return _with_csv_options(merged([state, more]), state.encoding.csv_options)


def _fresh_seed(state: SketchState) -> int:
    """Derive an unused seed from the earlier ones, so that the first seed fixes all the draws."""
    used = [run.seed for run in state.runs]
    if state.exact:  # nothing is drawn
        return used[0]
    seeds = (
        int.from_bytes(hashlib.shake_128(f"bgp-dask:append:{used}:{i}".encode()).digest(16))
        for i in itertools.count()
    )
    return next(seed for seed in seeds if seed not in used)
