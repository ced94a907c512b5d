"""Applying a fit to new rows."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import dask.array as da
import numpy as np
from dask.task_spec import Task

from ..arrays import Floats
from ..data.batch import NO_VALUE, UNSEEN_LEVEL
from ..data.frames import Frame, Window
from ..data.inputs import Input
from ..data.selections import EncodedSelection, Selection
from ..data.survey import count_rows
from ..data.table import Table, TableReader
from ..engine.connecting import compute_by_default, default_client
from ..engine.runner import Runner, Tasks, graph_of, unique_name
from ..errors import InputError, call_in_task, warn
from ..formula.encoding import Encoding
from ..labels import labels
from ..linalg.solution import Solution
from ..options import ReadOptions
from ..sources.base import ReadLog, RowHint
from ..sources.chunks import MISSING, PIECE_BYTES, as_rows
from ..sources.columns import BLOCK, CARRIED, CATEGORY, NUMBER, Column
from ..sources.concat import Concat
from ..sources.dask import DaskArraySource
from ..sources.names import find_columns, is_column, stored_columns
from ..sources.registry import all_in_driver_memory, open_source

_LAZY_CHUNK_BYTES = 256 * 2**20
_MAX_LAZY_ROWS = 2**22


@dataclass(frozen=True, eq=False)
class _Model:
    features: Selection
    shift: Floats
    slopes: Floats
    at_shift: Floats | float

    def of_window(self, window: Window, start: int, stop: int) -> Floats:
        out, filled = np.empty((stop - start, self.slopes.shape[1])), 0
        for piece in window.pieces(ReadLog()):
            out[filled : filled + len(piece)] = self.of_rows(piece, start + filled)
            filled += len(piece)
        return out

    def of_block(self, block: np.ndarray) -> Floats:
        return self.of_rows(as_rows(block), 0)

    def of_rows(self, rows: np.ndarray | Frame, first_row: int) -> Floats:
        known = np.ones(len(rows)) - self.features.missing_labels([rows])
        if len(rows):
            self.features.require_known_labels([rows], known, first_row)
        out = self.unchecked(rows)
        out[known == 0] = np.nan
        return out

    def unchecked(self, rows: np.ndarray | Frame) -> Floats:
        """Shifted first: a column near 1e14 times its slope would swamp the digits that matter."""
        features, out = self.features, np.empty((len(rows), self.slopes.shape[1]))
        if isinstance(features, EncodedSelection) and features.by_columns and out.shape[1] == 1:
            out[:, 0] = features.dot(cast(Frame, rows), self.shift, self.slopes[:, 0])
        else:
            step = max(1, PIECE_BYTES // (8 * len(self.shift)))
            for top in range(0, len(rows), step):
                x = features.take([rows[top : top + step]])
                out[top : top + step] = (x - self.shift) @ self.slopes
        out += self.at_shift
        return out


@dataclass(frozen=True, eq=False)
class _Scorer:
    model: _Model
    levels: dict[int, tuple[str, ...]]
    names: tuple[str, ...]
    """Of the columns that are read."""

    @property
    def width(self) -> int:
        return len(self.model.shift)

    @property
    def nbytes(self) -> int:
        return self.model.slopes.nbytes

    def leniently(self, reader: TableReader, log: ReadLog) -> Iterator[Floats]:
        features = self.model.features
        for piece in Window(reader.readers[0], self.levels).pieces(log):
            values = self.model.unchecked(piece)
            lost = np.zeros(len(piece), bool) | features.missing_labels([piece])
            if np.isnan(values).any():
                lost |= features.missing_numbers([piece])
            log.causes[NO_VALUE] += int(np.count_nonzero(lost))
            for j in self.levels:
                unseen = (cast(Frame, piece).codes_of(j) < MISSING) & ~lost
                log.causes[self.names[j] + UNSEEN_LEVEL] += int(np.count_nonzero(unseen))
                lost |= unseen
            values[lost] = np.nan
            yield values


@dataclass(frozen=True)
class Predictor:
    """Finds and encodes the fit's features in other data."""

    encoding: Encoding

    @property
    def feature_names(self) -> tuple[str, ...]:
        return self.encoding.feature_names

    def predict(
        self,
        A: object,
        solution: Solution,
        single_target: bool,
        reading: ReadOptions,
    ) -> Floats | da.Array:
        # A Dask array's rows need no counting, as each chunk is predicted alone.
        source = open_source("A", A, None, reading)
        table, columns = self._input(source), solution.columns
        features = table.selection(0, range(len(table.columns)), self.encoding.drop_first)
        model = _Model(features, *coefficients(solution))
        if source.arrays and (client := default_client()):
            from ..engine.survey import require_visible_stores  # distributed is slow to load

            require_visible_stores(client, source.arrays)
        if isinstance(source.sources[0], DaskArraySource):
            rows = (
                source.arrays[0][:, None] if source.is_vector else source.arrays[0].rechunk({1: -1})
            )
            chunks = (rows.chunks[0], (columns.targets,))
            values = rows.map_blocks(model.of_block, chunks=chunks, meta=np.empty((0, 0)))
        elif not table.rows:
            values = np.empty((0, columns.targets))
        elif source.arrays or not all_in_driver_memory(A) or hasattr(A, "store_path"):
            values = _lazily(model, table.shipped())
        else:
            values = Task(None, model.of_window, table.window(range(table.rows)), 0, table.rows)()
        return values[:, 0] if single_target else values

    def opened(
        self,
        solution: Solution,
        A: object,
        reading: ReadOptions,
        keep: Sequence[str],
        runner: Runner,
    ) -> tuple[Table, _Scorer]:
        """For writing predictions."""
        source = open_source(labels().source, A, runner.compute, reading)
        table = self._input(source, keep, runner)
        used = [column.name for column in table.asked if column.kind != CARRIED]
        features = table.selection(0, range(len(used)), self.encoding.drop_first)
        scorer = _Scorer(_Model(features, *coefficients(solution)), table.levels, tuple(used))
        return Table((table,), {}, False), scorer

    def _input(
        self, source: Concat, keep: Sequence[str] = (), runner: Runner | None = None
    ) -> Input:
        # So that predictions line up with the target.
        source.hint = RowHint(like=self.encoding.targets[0].name)
        slots = {j: slot for slot, j in enumerate(find_columns(source.label, source.names, keep))}
        if len(slots) != len(keep):
            raise InputError("keep names a block of several columns. Name each of them.")
        asked = [replace(c, slot=slots.pop(c.position, None)) for c in self.features_in(source, ())]
        asked += [Column(source.names[j], CARRIED, j, slot=slot) for j, slot in slots.items()]
        how = (runner.compute, runner.remote) if runner else (compute_by_default, False)
        return count_rows(Input.of(source, asked), None, *how)[0]

    def features_in(self, source: Concat, taken: Collection[int]) -> list[Column]:
        """By name wherever both sides have names. `taken` are positions that hold no feature."""
        encoding, wanted = self.encoding, self.encoding.features
        if not source.by_columns:  # an array holds numbers alone, so it must have the dummies
            wanted = tuple(Column(name, NUMBER) for name in self.feature_names)
        if encoding.named and source.named:
            found = stored_columns("A", source.names, [column.name for column in wanted])
        elif labelled := self._by_labels(source):
            found = labelled
        else:
            usual = [j for j in source.usual_columns() if j not in taken]
            only = source.names[usual[0]] if len(usual) == 1 < len(wanted) else ""
            if only and source.has_lists and source.kind(only) == BLOCK:
                found = [Column(f"{only}[{j}]", "", usual[0]) for j in range(len(wanted))]
            else:
                positions = [usual[j] for j in self._positions_among(source, len(usual))]
                found = [Column(source.names[j], "", j) for j in positions]
        pairs = zip(wanted, found, strict=True)
        return [replace(column, name=own.name, position=own.position) for column, own in pairs]

    def _by_labels(self, source: Concat) -> list[Column]:
        """For a fit whose features are x0, x1, … but whose array had labels on its columns."""
        ours = self.encoding.column_labels
        theirs = source.names if source.named else source.element_labels("")
        if not ours or not theirs or tuple(theirs) == ours:
            return []
        wanted = [ours[column.position] for column in self.encoding.features]
        if not any(is_column(name, theirs) for name in wanted):
            warn(
                f"A has none of the fitted columns, such as {wanted[0]!r}, so its own were taken "
                "by position. Rename them, or pass a plain array."
            )
            return []
        if source.named:
            return stored_columns("A", theirs, wanted)
        return [Column(source.names[j], "", j) for j in find_columns("A", theirs, wanted)]

    def _positions_among(self, source: Concat, count: int) -> list[int]:
        encoding, features = self.encoding, len(self.feature_names)
        has_dummies = any(column.kind == CATEGORY for column in encoding.features)
        fitted = [column.position for column in encoding.features]
        is_plain = len({*fitted}) == features and max(fitted) < count and not has_dummies
        if count == encoding.source_columns and is_plain:
            if count == features and fitted != sorted(fitted):
                warn(
                    "A has no names, so its columns were taken in the order of the fitted source, "
                    "which is not that of feature_names. To be sure, pass a table with the names."
                )
            return fitted
        if count == features:
            return list(range(features))
        hint = (
            " Give one observation the shape (1, d)."
            if source.is_vector
            else " Pass the same columns, without any ones for the intercept."
        )
        if has_dummies:
            hint = " Pass a table with the columns that were fitted."
        raise InputError(f"The fit has {features} features, but A has {count} columns.{hint}")


def coefficients(solution: Solution) -> tuple[Floats, Floats, Floats | float]:
    """The features' shift, the slopes, and the prediction at that shift."""
    columns = solution.columns
    at_shift = solution.unknowns[0] + columns.target_shift if columns.intercept else 0.0
    return columns.feature_shift, solution.unknowns[columns.slopes], at_shift


def _lazily(model: _Model, table: Input) -> da.Array:
    wanted = min(_MAX_LAZY_ROWS, _LAZY_CHUNK_BYTES // (8 * len(model.shift)))
    step = table.source.chunk_rows * max(1, wanted // table.source.chunk_rows)
    spans = [(start, min(table.rows, start + step)) for start in range(0, table.rows, step)]
    name = unique_name("predict")
    tasks: Tasks = {
        (name, i, 0): Task(
            (name, i, 0), call_in_task, model.of_window, table.window(range(*span)), *span
        )
        for i, span in enumerate(spans)
    }
    chunks = (tuple(stop - start for start, stop in spans), (model.slopes.shape[1],))
    return da.Array(graph_of(name, tasks, table.source.arrays), name, chunks, dtype=np.float64)
