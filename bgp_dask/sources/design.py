"""A regression's arrays, checked against each other and ready to be cut into tasks."""

import os
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.task_spec import Task

from .. import checks
from ..errors import InputError
from .lazy import Compute, DaskMatrix
from .matrix import Matrix
from .opening import in_driver_memory, open_matrix
from .rows import Floats, Recipe, RowStream, Selection
from .selecting import column_names, find_columns, select, suggestion


@dataclass(frozen=True, eq=False)
class Design:
    matrices: tuple[Matrix, ...]
    recipe: Recipe
    feature_names: tuple[str, ...]
    target_names: tuple[str, ...]
    single_target: bool
    warn_absent: bool

    @property
    def n_rows(self) -> int:
        return self.matrices[0].rows

    @property
    def dask_arrays(self) -> list[da.Array]:
        """The graphs that tasks from `rows` depend on."""
        return [matrix.array for matrix in self.matrices if isinstance(matrix, DaskMatrix)]

    @property
    def reader_bytes(self) -> int:
        return sum(matrix.reader_bytes for matrix in self.matrices)

    @property
    def fed_row_bytes(self) -> int:
        return sum(matrix.fed_row_bytes for matrix in self.matrices)

    def rows(self, start: int, stop: int) -> Task:
        """A task argument that becomes the `RowStream` of these rows."""
        stop = min(stop, self.n_rows)
        windows = [matrix.window(start, stop) for matrix in self.matrices]
        return Task(None, RowStream, self.recipe, start, stop, *windows)

    def shifted(self, shift: Floats) -> "Design":
        return replace(self, recipe=replace(self.recipe, shift=shift))


def open_design(
    A: Any,
    b: Any,
    *,
    compute: Compute,
    remote: bool,
    intercept: bool = False,
    weights: Any = None,
    features: Any = None,
    missing: str = "raise",
    storage_options: dict[str, Any] | None = None,
    absent_chunks: str = "warn",
) -> Design:
    """Open and check the data. With `b=None` there are no targets."""
    checks.one_of("absent_chunks", absent_chunks, ("warn", "raise", "fill"))
    checks.one_of("missing", missing, ("raise", "drop"))
    arrays = _Arrays(A, compute, remote, storage_options)
    source = arrays.matrices[0]
    targets = None if b is None else arrays.columns_or_array("b", b)
    weighing = None if weights is None else arrays.columns_or_array("weights", weights)
    if weighing and len(weighing.columns) > 1:
        raise InputError(f"weights has {len(weighing.columns)} columns. Give one weight per row.")
    chosen = _feature_columns(source, features, targets, weighing)
    parts = (select(0, source, chosen), *([targets] if targets else []))
    names = column_names(source)
    named_once = isinstance(b, str) and targets is not None and targets.matrix == 0
    return Design(
        matrices=_optimised_together(arrays.matrices),
        recipe=Recipe(
            parts=parts,
            intercept=checks.flag("intercept", intercept),
            shift=np.zeros(sum(len(part.columns) for part in parts)),
            refuse_absent=absent_chunks == "raise",
            weights=weighing,
            drop_missing=missing == "drop",
        ),
        feature_names=tuple(names[j] for j in chosen),
        target_names=_target_names(targets),
        single_target=named_once or bool(targets and targets.matrix and arrays.is_vector(targets)),
        warn_absent=absent_chunks == "warn",
    )


class _Arrays:
    """The distinct arrays of a design. A comes first."""

    def __init__(
        self, A: Any, compute: Compute, remote: bool, storage_options: dict[str, Any] | None
    ) -> None:
        self._compute, self._remote, self._storage_options = compute, remote, storage_options
        self.matrices: list[Matrix] = []
        self._add("A", A)

    def is_vector(self, selection: Selection) -> bool:
        return self.matrices[selection.matrix].is_vector

    def columns_or_array(self, label: str, value: Any) -> Selection:
        """`value` names columns of A, or is an array with A's rows."""
        source = self.matrices[0]
        if isinstance(value, str):
            named = value in column_names(source)
            if not named and source.stored_names and not _looks_like_path(value):
                raise InputError(
                    f"{label}={value!r} is neither a column of A nor a zarr array. "
                    + suggestion(source, value)
                )
        else:
            listed = isinstance(value, list | tuple) and bool(value)
            named = listed and all(isinstance(item, str) for item in value)
        if named:
            return select(0, source, find_columns(source, value))
        matrix = self._add(label, value)
        if matrix.rows != source.rows:
            raise InputError(
                f"A has {source.rows:,} rows but {label} has {matrix.rows:,}. "
                "They must describe the same observations, one per row."
            )
        return select(len(self.matrices) - 1, matrix, range(matrix.columns))

    def _add(self, label: str, value: Any) -> Matrix:
        matrix = open_matrix(label, value, self._compute, self._storage_options)
        if not matrix.rows or not matrix.columns:
            missing = "columns" if matrix.rows else "rows"
            raise InputError(f"{label} has no {missing}, so there is nothing to fit.")
        if self._remote and in_driver_memory(value):
            matrix = _as_dask(matrix, matrix.to_dask())
        self.matrices.append(matrix)
        return matrix


def _looks_like_path(value: str) -> bool:
    return "/" in value or value.endswith(".zarr") or os.path.exists(value)


def _feature_columns(
    source: Matrix, features: Any, targets: Selection | None, weights: Selection | None
) -> list[int]:
    taken = set(targets.columns) if targets and targets.matrix == 0 else set()
    if features is None:
        spoken_for = taken.union(weights.columns if weights and weights.matrix == 0 else ())
        chosen = [j for j in range(source.columns) if j not in spoken_for]
    else:
        chosen = find_columns(source, features)
    for column in taken.intersection(chosen):
        name = column_names(source)[column]
        raise InputError(f"{name!r} is both a feature and a target. Take it out of features.")
    if not chosen:
        raise InputError("There are no feature columns, so there is nothing to fit.")
    return chosen


def _target_names(targets: Selection | None) -> tuple[str, ...]:
    if targets is None:
        return ()
    if targets.names:
        return targets.names
    if targets.matrix == 0:
        return tuple(f"x{j}" for j in targets.columns)
    return ("y",) if len(targets.columns) == 1 else tuple(f"y{j}" for j in targets.columns)


def _as_dask(matrix: Matrix, array: da.Array) -> Matrix:
    lazy = DaskMatrix(matrix.label, array)
    lazy.stored_names = matrix.stored_names
    return lazy


def _optimised_together(matrices: list[Matrix]) -> tuple[Matrix, ...]:
    """Optimised one by one, A and b would each compute the steps that they share."""
    lazy = [matrix.array for matrix in matrices if isinstance(matrix, DaskMatrix)]
    arrays = iter(dask.optimize(*lazy) if lazy else ())
    return tuple(_as_dask(m, next(arrays)) if isinstance(m, DaskMatrix) else m for m in matrices)
