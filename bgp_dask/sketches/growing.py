"""Adding rows to a record: rows that are handed to it, and rows that its sources have gained."""

import contextlib
import hashlib
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from .. import engine, planner
from ..errors import InputError, NoSuchRows
from ..sources import Design, Encoding, list_parts, open_design
from ..sources.encoding import CATEGORY
from ..store import Absorbed, Record, Source
from .changes import grown_parts, require_written
from .fingerprints import absorbed_from, source_of
from .making import blank_record, filled
from .merging import merged, require_new_rows, require_same_columns, shift_for


def appended(record: Record, A: Any, b: Any, data: dict[str, Any], runner: engine.Runner) -> Record:
    """b and the weights default to the columns of A that have the sketch's names for them."""
    own = record.encoding
    if b is None:
        b = [column.name for column in own.targets]
    if data["weights"] is None and own.weights:
        data = data | {"weights": own.weights.name}
    data = data | {"missing": data["missing"] or record.missing}
    design = _open(record, runner, A, b, features=[c.name for c in own.features], **data)
    if not own.named and design.encoding.source_columns != own.source_columns:
        raise InputError(
            f"The sketch was made from {own.source_columns} columns, but A has "
            f"{design.encoding.source_columns}. Without names, they must be the same ones."
        )
    absorbed = absorbed_from(design, None) if source_of(design, A, b, data) else ()
    require_new_rows(record.absorbed, absorbed)
    return replace(_with_rows(record, design, runner), absorbed=record.absorbed + absorbed)


def updated(record: Record, runner: engine.Runner, options: dict[str, Any]) -> Record:
    """The same object, if there is nothing new."""
    if not record.sources:
        raise InputError(
            "This sketch was made from data with no path, so it has no source to follow. Use "
            "append to add rows."
        )
    for index, source in enumerate(record.sources):
        csv_options = (source.csv_options or {}) | (options["csv_options"] or {}) or None
        source = replace(
            source, missing=options["missing"] or source.missing, csv_options=csv_options
        )
        grown = _Follower(index, source, runner, options).caught_up(record)
        if grown is not record:
            sources = (*grown.sources[:index], source, *grown.sources[index + 1 :])
            record = replace(grown, sources=sources)
    return record


class _Follower:
    def __init__(
        self, index: int, source: Source, runner: engine.Runner, options: dict[str, Any]
    ) -> None:
        self._index, self._source, self._runner = index, source, runner
        self._storage_options = options["storage_options"]
        declared = "fill" if source.absent_chunks == "fill" else "raise"
        self._absent_chunks = options["absent_chunks"] or declared

    def caught_up(self, record: Record) -> Record:
        suspects, new_names = self._compare_listing(record)
        if suspects:
            names = None if self._source.separate else [part.names[0] for part in suspects]
            for old, now in grown_parts(self._opened(record, names, (0, 1), suspects), suspects):
                record = self._with_growth(record, old, replace(now, source=self._index))
        if new_names:
            try:
                with _naming(new_names):
                    design = self._opened(record, new_names, (0, None))
            except NoSuchRows:  # empty so far; the next update looks again
                return record
            absorbed = record.absorbed + absorbed_from(design, self._index)
            with _naming(new_names):
                record = replace(_with_rows(record, design, self._runner), absorbed=absorbed)
        return record

    def _compare_listing(self, record: Record) -> tuple[list[Absorbed], list[str]]:
        """The known parts that may have changed, and the names of the new ones."""
        listed = {p.name: p.stamp for p in list_parts(self._source.A, self._storage_options)}
        own = [part for part in record.absorbed if part.source == self._index]
        for name in (name for part in own for name in part.names if name not in listed):
            raise InputError(
                f"The source has shrunk: {name} is in the sketch, but is gone. Rows cannot be "
                "taken out of a sketch. Restore it, or sketch the source afresh."
            )
        if self._source.separate:
            return own, []
        # A file that was appended by hand is not new when the source comes to include it.
        known = {
            part.names[0]: part
            for part in [*record.absorbed, *own]
            if len(part.names) == 1 and part.names[0] in listed
        }
        suspects = [
            part
            for name, part in known.items()
            if part.source in (None, self._index) and (not part.stamp or part.stamp != listed[name])
        ]
        return suspects, [name for name in listed if name not in known]

    def _with_growth(self, record: Record, old: Absorbed, now: Absorbed) -> Record:
        absorbed = tuple(now if part is old else part for part in record.absorbed)
        if now.rows > old.rows:
            names = None if self._source.separate else now.names
            design = self._opened(record, names, (old.rows, now.rows))
            if self._absent_chunks == "raise":
                require_written(design)
            record = _with_rows(record, design, self._runner)
        return replace(record, absorbed=absorbed)

    def _opened(
        self,
        record: Record,
        only: list[str] | None,
        row_range: tuple[int, int | None],
        known: list[Absorbed] | None = None,
    ) -> Design:
        source = self._source
        try:
            design = _open(
                record,
                self._runner,
                source.A,
                source.b,
                weights=source.weights,
                features=source.features,
                missing=source.missing,
                csv_options=source.csv_options,
                storage_options=self._storage_options,
                absent_chunks=self._absent_chunks,
                only=only,
                row_range=row_range,
            )
        except NoSuchRows:
            if known and any(part.rows for part in known):
                raise InputError(
                    f"The source has shrunk: {known[0].names[0]} has no rows any more. Restore "
                    "it, or sketch the source afresh."
                ) from None
            raise
        if design.encoding.source_columns != source.columns:
            raise InputError(
                f"The source's columns have changed: {design.parts[0].name} has "
                f"{design.encoding.source_columns}, not {source.columns}. Sketch it afresh."
            )
        return design


@contextlib.contextmanager
def _naming(files: list[str]) -> Iterator[None]:
    """A message's row numbers count from the first of these."""
    try:
        yield
    except InputError as error:
        if type(error) is not InputError:
            raise
        more = f" and {len(files) - 1:,} after it" * (len(files) > 1)
        raise InputError(f"In the new part {files[0]}{more}: {error}") from None


def _open(record: Record, runner: engine.Runner, A: Any, b: Any, **data: Any) -> Design:
    categories = [column.name for column in record.encoding.features if column.kind == CATEGORY]
    design = open_design(
        A,
        b,
        compute=runner.compute,
        remote=runner.remote,
        intercept=record.intercept,
        categorical=categories or None,
        all_levels=True,
        **data,
    )
    design = replace(design, encoding=_with_own_names(record.encoding, design))
    require_same_columns(record, design.encoding, record.intercept)
    return design


def _with_own_names(own: Encoding, design: Design) -> Encoding:
    """Targets and weights that come as bare arrays are taken to be the sketch's."""
    encoding, recipe = design.encoding, design.recipe
    if recipe.parts[1].matrix and not recipe.parts[1].names:
        if len(encoding.targets) != len(own.targets):
            raise InputError(
                f"The sketch has {len(own.targets)} targets, but b has {len(encoding.targets)}."
            )
        encoding = replace(encoding, targets=own.targets)
    if own.weights and recipe.weights and recipe.weights.matrix:
        encoding = replace(encoding, weights=own.weights)
    return encoding


def _with_rows(record: Record, design: Design, runner: engine.Runner) -> Record:
    """New rows are always streamed, and padded to a whole segment however few they are."""
    sizes = planner.plan_for_more_rows(**design.shape, sketch_rows=record.sketch_rows)
    plan, seed = engine.admit(sizes, design, runner), _fresh_seed(record)
    design = design.shifted(shift_for(design.encoding, record))
    total, _ = engine.make_sketch(design, plan, seed, runner)
    engine.warn_of_absent_chunks(design, total)
    return merged([record, filled(blank_record(design, plan, seed), total)])


def _fresh_seed(record: Record) -> int:
    """A function of the seeds so far, so that the first seed fixes all that follows."""
    used = [run.seed for run in record.runs]
    seeds = (
        int.from_bytes(hashlib.shake_128(f"bgp-dask:append:{used}:{i}".encode()).digest(16))
        for i in itertools.count()
    )
    return next(seed for seed in seeds if seed not in used)
