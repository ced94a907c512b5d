"""Applying a fit to new rows."""

from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task

from .. import engine
from ..engine.runner import graph_of, unique_name
from ..errors import InputError, call_in_task
from ..solver import Solution
from ..solver.linalg import Floats
from ..sources import Encoding, Matrix, Reading, all_in_driver_memory, open_matrix
from ..sources.encoding import CATEGORY
from ..sources.frames import EncodedSelection
from ..sources.lazy import DaskMatrix
from ..sources.matrix import PIECE_BYTES, Window, as_rows
from ..sources.rows import Selection
from ..sources.selecting import find_columns, select
from ..sources.tables import Tables

_LAZY_CHUNK_BYTES = 256 * 2**20
_MOST_LAZY_ROWS = 2**22


@dataclass(frozen=True, eq=False)
class _Model:
    features: Selection
    shift: Floats
    slopes: Floats
    at_shift: Any

    def of_window(self, window: Window, start: int, stop: int) -> Floats:
        out, filled = np.empty((stop - start, self.slopes.shape[1])), 0
        for piece in window.pieces(set()):
            out[filled : filled + len(piece)] = self.of_rows(piece, start + filled)
            filled += len(piece)
        return out

    def of_block(self, block: Any) -> Floats:
        return self.of_rows(as_rows(block), 0)

    def of_rows(self, rows: Any, first_row: int) -> Floats:
        """Shifted first: a column near 1e14 times its slope would swamp the digits that matter."""
        out = np.empty((len(rows), self.slopes.shape[1]))
        step = max(1, PIECE_BYTES // (8 * len(self.shift)))
        for top in range(0, len(rows), step):
            pieces, values = [rows[top : top + step]], out[top : top + step]
            known = np.ones(len(values)) - self.features.missing_labels(pieces)
            self.features.require_known_labels(pieces, known, first_row + top)
            values[:] = (self.features.take(pieces) - self.shift) @ self.slopes + self.at_shift
            values[known == 0] = np.nan
        return out


@dataclass(frozen=True)
class Predictor:
    """Finds and encodes the fit's features in other data."""

    encoding: Encoding

    @property
    def feature_names(self) -> tuple[str, ...]:
        return self.encoding.feature_names

    def predict(
        self,
        A: Any,
        solution: Solution,
        single_target: bool,
        storage_options: Any,
        csv_options: Any = None,
    ) -> Floats | da.Array:
        # A Dask array's rows need no counting, as each chunk is predicted alone.
        matrix = open_matrix("A", A, None, Reading(storage_options, csv_options))
        columns = solution.columns
        model = _Model(
            self._in_table(matrix) if isinstance(matrix, Tables) else self._in_array(matrix),
            columns.feature_shift,
            solution.unknowns[columns.slopes],
            solution.unknowns[0] + columns.target_shift if columns.intercept else 0.0,
        )
        values: Any
        if isinstance(matrix, DaskMatrix):
            rows = matrix.array[:, None] if matrix.is_vector else matrix.array.rechunk({1: -1})
            chunks = (rows.chunks[0], (columns.targets,))
            values = rows.map_blocks(model.of_block, chunks=chunks, meta=np.empty((0, 0)))
        elif not matrix.rows:
            values = np.empty((0, columns.targets))
        elif matrix.arrays or not all_in_driver_memory(A) or hasattr(A, "store_path"):
            values = _lazily(model, matrix.shipped())
        else:
            values = Task(None, model.of_window, matrix.window(0, matrix.rows), 0, matrix.rows)()
        return values[:, 0] if single_target else values

    def _in_table(self, table: Tables) -> Selection:
        wanted = self.encoding.features
        if self.encoding.named:
            positions = find_columns("A", table.names, [column.name for column in wanted])
        else:
            usual = table.usual_columns()
            positions = [usual[j] for j in self._positions_among(len(usual), table.is_vector)]
        pairs = zip(wanted, positions, strict=True)
        for part in table.tables:  # so that predictions line up with the target's own values
            part.rows_like = self.encoding.targets[0].name
        table.choose([replace(column, name=table.names[j], position=j) for column, j in pairs])
        table.count(engine.compute_by_default, None, remote=False)
        indexes = range(len(wanted))
        return EncodedSelection.of(0, "A", table.read, indexes, self.encoding.drop_first)

    def _in_array(self, matrix: Matrix) -> Selection:
        """An array holds numbers alone, so it must have the dummies already."""
        if self.encoding.named and matrix.stored_names:
            return select(0, matrix, find_columns("A", matrix.stored_names, self.feature_names))
        return select(0, matrix, self._positions_among(matrix.columns, matrix.is_vector))

    def _positions_among(self, count: int, is_vector: bool) -> list[int]:
        columns, features = self.encoding.features, len(self.feature_names)
        has_dummies = any(column.kind == CATEGORY for column in columns)
        if count == self.encoding.source_columns and not has_dummies:
            return [column.position for column in columns]
        if count == features:
            return list(range(features))
        hint = (
            " Give one observation the shape (1, d)."
            if is_vector
            else " Pass the same columns, without any ones for the intercept."
        )
        if has_dummies:
            hint = " Pass a table with the columns that were fitted."
        raise InputError(f"The fit has {features} features, but A has {count} columns.{hint}")


def _lazily(model: _Model, matrix: Matrix) -> da.Array:
    wanted = min(_MOST_LAZY_ROWS, _LAZY_CHUNK_BYTES // (8 * len(model.shift)))
    step = matrix.chunk_rows * max(1, wanted // matrix.chunk_rows)
    spans = [(start, min(matrix.rows, start + step)) for start in range(0, matrix.rows, step)]
    name = unique_name("predict")
    tasks = {
        (name, i, 0): Task((name, i, 0), call_in_task, model.of_window, matrix.window(*span), *span)
        for i, span in enumerate(spans)
    }
    chunks = (tuple(stop - start for start, stop in spans), (model.slopes.shape[1],))
    return da.Array(graph_of(name, tasks, matrix.arrays), name, chunks, dtype=np.float64)
