"""Applying a fit to new rows."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from ..errors import InputError
from ..solver import Solution
from ..solver.linalg import Floats
from ..sources import Design, open_matrix
from ..sources.matrix import PIECE_BYTES, as_rows
from ..sources.memory import MemoryMatrix
from ..sources.selecting import find_columns


@dataclass(frozen=True)
class Predictor:
    """Remembers which of the source's columns were the features."""

    feature_names: tuple[str, ...]
    positions: tuple[int, ...]
    source_columns: int
    named: bool

    @classmethod
    def of(cls, design: Design) -> "Predictor":
        source, positions = design.matrices[0], tuple(design.recipe.parts[0].columns.tolist())
        return cls(design.feature_names, positions, source.columns, bool(source.stored_names))

    def predict(
        self, A: Any, solution: Solution, single_target: bool, storage_options: Any
    ) -> Floats | da.Array:
        columns = solution.columns
        at_shift = solution.unknowns[0] + columns.target_shift if columns.intercept else 0.0
        model = (columns.feature_shift, solution.unknowns[columns.slopes], at_shift)
        # Rows of unknown number need no counting, as each chunk is predicted alone.
        matrix = open_matrix("A", A, None, storage_options)
        if self.named and matrix.stored_names:
            positions = find_columns(matrix, self.feature_names)
        else:
            positions = self._positions_among(matrix.columns, matrix.is_vector)
        if isinstance(matrix, MemoryMatrix):
            values = _fitted_values(matrix.values, positions, *model)
        else:
            rows = matrix.to_dask()
            rows = rows[:, None] if rows.ndim == 1 else rows.rechunk({1: -1})
            values = rows.map_blocks(
                _fitted_values,
                positions,
                *model,
                chunks=(rows.chunks[0], (columns.targets,)),
                meta=np.empty((0, 0)),
            )
        return values[:, 0] if single_target else values

    def _positions_among(self, count: int, is_vector: bool) -> list[int]:
        features = len(self.positions)
        if count == self.source_columns:
            return list(self.positions)
        if count == features:
            return list(range(features))
        hint = " Give one observation the shape (1, d)." if is_vector else ""
        raise InputError(f"The fit has {features} features, but A has {count} columns.{hint}")


def _fitted_values(
    rows: Any, positions: list[int], shift: Floats, slopes: Floats, at_shift: Any
) -> Floats:
    """Shifted first: a column near 1e14 times its slope would swamp the digits that matter."""
    out = np.empty((len(rows), slopes.shape[1]))
    step = max(1, PIECE_BYTES // (8 * len(shift)))
    for start in range(0, len(rows), step):
        chosen = as_rows(rows[start : start + step]).take(positions, axis=1)
        out[start : start + step] = (chosen - shift) @ slopes + at_shift
    return out
