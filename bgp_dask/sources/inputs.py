"""Which columns of which arrays and tables are the features, the targets and the weights."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.task_spec import Task

from ..errors import InputError, NoSuchRows
from ..keywords import labels
from .encoding import CATEGORY, NUMBER, Column, Encoding
from .frames import EncodedSelection
from .lazy import Compute, DaskMatrix
from .levels import Tally
from .listing import looks_like_path
from .matrix import Matrix
from .opening import Reading, open_matrix
from .rows import Recipe, RowStream, Selection
from .selecting import column_names, find_columns, listed, match_name, select, suggestion
from .tables import Tables


@dataclass(frozen=True)
class _Role:
    matrix: int
    positions: Sequence[int]


class Inputs:
    """The distinct arrays and tables of a design. A comes first."""

    def __init__(
        self, A: Any, compute: Compute, reading: Reading, only: Collection[str] | None
    ) -> None:
        self._compute, self._reading, self._A = compute, reading, A
        self._label = labels().source
        self.matrices = [_with_columns(open_matrix(self._label, A, compute, reading, only))]
        self.single_target = False
        self.passes = int(isinstance(A, da.Array) and math.isnan(A.shape[0]))

    def assign(self, b: Any, weights: Any, features: Any, categorical: Any) -> None:
        """Reads no rows."""
        self._targets = None if b is None else self._role(labels().target, b)
        self._weights = None if weights is None else self._role(labels().weights, weights)
        if self._weights and (count := len(self._weights.positions)) > 1:
            raise InputError(f"{labels().weights} has {count} columns. Give one weight per row.")
        self._features = _Role(0, self._feature_positions(features))
        self._require_target_apart(b)
        if self._targets:
            index = self._targets.matrix
            self.single_target = self.matrices[index].is_vector if index else isinstance(b, str)
        categories = self._categorical_positions(categorical)
        for index, matrix in enumerate(self.matrices):
            if isinstance(matrix, Tables):
                kinds = dict.fromkeys(() if index else categories, CATEGORY)
                names = matrix.names
                matrix.choose([Column(names[j], kinds.get(j, ""), j) for j in self._used(index)])
        self._require_numbers()
        if self._targets and isinstance(table := self.matrices[self._targets.matrix], Tables):
            for column in self._columns(self._targets):
                table.require_unrepeated(column)

    def prepare(
        self, remote: bool, drop_missing: bool, row_range: tuple[int, int | None], whole: bool
    ) -> range:
        """Count rows and find levels, in one read where that is possible. Returns the rows."""
        source, beside = self.matrices[0], self._roles_beside(drop_missing)
        tally = blank = self._blank_tally(drop_missing)
        for matrix in self.matrices:
            if isinstance(matrix, Tables):
                at_once = matrix is source and not beside and row_range == (0, None)
                found = matrix.count(self._compute, blank if at_once else None, remote)
                tally = found or tally
        self._require_numbers()
        rows = self._checked_rows(row_range)
        self.matrices = _optimised_together([m.shipped() if remote else m for m in self.matrices])
        source = self.matrices[0]
        if isinstance(source, Tables):
            if tally is blank and any(column.kind == CATEGORY for column in source.read):
                tally = self._levels(source, blank, rows, beside)
            source.take_levels(tally, rows.start, whole)
            self.passes = source.passes
        return rows

    def encoding(self, drop_first: bool) -> Encoding:
        source = self.matrices[0]
        return Encoding(
            features=self._columns(self._features),
            targets=self._columns(self._targets, "y"),
            weights=next(iter(self._columns(self._weights, "weights")), None),
            drop_first=drop_first,
            source_columns=source.columns,
            named=bool(source.stored_names),
        )

    def selections(self, drop_first: bool) -> tuple[tuple[Selection, ...], Selection | None]:
        """The features and any targets; and the weights."""
        roles = filter(None, (self._features, self._targets))
        parts = tuple(self._selection(role, drop_first) for role in roles)
        return parts, self._selection(self._weights) if self._weights else None

    def _role(self, label: str, value: Any) -> _Role:
        """`value` names columns of A, or is an array with A's rows."""
        source = self.matrices[0]
        if isinstance(value, int) and self._labelled(value) != [value]:
            value = str(value)
        names, texts = column_names(source), value if isinstance(value, list | tuple) else [value]
        if texts and all(isinstance(text, str) for text in texts):
            unknown = [text for text in texts if match_name(text, names) is None]
            if unknown and isinstance(value, str) and source.stored_names:
                if not looks_like_path(value):
                    raise InputError(
                        f"{label}={value!r} is neither a column of {self._label} nor a path. "
                        + suggestion(names, value)
                    )
            elif not unknown or not (isinstance(value, str) or all(map(looks_like_path, texts))):
                return _Role(0, find_columns(self._label, names, value))
        _require_same_index(label, self._A, value)
        matrix = _with_columns(open_matrix(label, value, self._compute, self._reading))
        self.matrices.append(matrix)
        return _Role(len(self.matrices) - 1, _usual_columns(matrix))

    def _feature_positions(self, features: Any) -> list[int]:
        source = self.matrices[0]
        targets, weights = (
            set(role.positions if role and not role.matrix else ())
            for role in (self._targets, self._weights)
        )
        if features is None:
            chosen = [j for j in _usual_columns(source) if j not in targets and j not in weights]
        else:
            chosen = find_columns(self._label, column_names(source), self._labelled(features))
        for column in targets.intersection(chosen):
            name = column_names(source)[column]
            raise InputError(f"{name!r} is both a feature and a target. Take it out of features.")
        if not chosen:
            raise InputError("There are no feature columns, so there is nothing to fit.")
        return chosen

    def _require_target_apart(self, b: Any) -> None:
        """As in lstsq(frame, frame.y), which would explain y by itself."""
        name, names = getattr(b, "name", None), column_names(self.matrices[0])
        is_feature = any(names[j] == str(name) for j in self._features.positions)
        if (
            is_feature
            and hasattr(self._A, "iloc")
            and hasattr(b, "loc")
            and name in self._A.columns
        ):
            own = self._A[name]
            if own._name == b._name if dask.is_dask_collection(own) else own.equals(b):
                raise InputError(
                    f"{name!r} is both a feature and the target. Pass b={name!r} instead."
                )

    def _labelled(self, wanted: Any) -> list[Any]:
        """A frame's columns may be labelled by numbers, which then are names, not positions."""
        labels = getattr(self._A, "columns", ()) if hasattr(self._A, "iloc") else ()
        return [
            c if isinstance(c, str | bool) or c not in labels else str(c) for c in listed(wanted)
        ]

    def _categorical_positions(self, categorical: Any) -> list[int]:
        source = self.matrices[0]
        if categorical is None:
            return []
        positions = find_columns(self._label, column_names(source), self._labelled(categorical))
        if positions and not isinstance(source, Tables):
            raise InputError(
                f"categorical needs {self._label} to be a table, but it is an array of numbers."
            )
        for j in set(positions) - set(self._features.positions):
            name = column_names(source)[j]
            raise InputError(f"{name!r} is in categorical, but is not one of the features.")
        return positions

    def _used(self, index: int) -> list[int]:
        roles = (self._features, self._targets, self._weights)
        mine = [role for role in roles if role and role.matrix == index]
        return list(dict.fromkeys(j for role in mine for j in role.positions))

    def _indexes(self, role: _Role) -> list[int]:
        """Of a role's columns, among those that are read from its table."""
        order = {position: i for i, position in enumerate(self._used(role.matrix))}
        return [order[j] for j in role.positions]

    def _columns(self, role: _Role | None, stem: str = "x") -> tuple[Column, ...]:
        if role is None:
            return ()
        matrix = self.matrices[role.matrix]
        if isinstance(matrix, Tables):
            return tuple(matrix.read[i] for i in self._indexes(role))
        names = column_names(matrix)
        if role.matrix and not matrix.stored_names:
            names = (stem,) if matrix.columns == 1 else tuple(stem + name[1:] for name in names)
        return tuple(Column(names[j], NUMBER, j) for j in role.positions)

    def _selection(self, role: _Role, drop_first: bool = False) -> Selection:
        matrix = self.matrices[role.matrix]
        if isinstance(matrix, Tables):
            indexes = self._indexes(role)
            return EncodedSelection.of(role.matrix, matrix.label, matrix.read, indexes, drop_first)
        return select(role.matrix, matrix, role.positions)

    def _require_numbers(self) -> None:
        for purpose, role in (("a target", self._targets), ("the weights", self._weights)):
            for column in self._columns(role):
                if role and column.kind == CATEGORY:
                    source: Any = self.matrices[role.matrix]
                    raise InputError(
                        f"The column {column.name!r} holds text or categories"
                        f"{source.first_word(column)}, so it cannot be {purpose}. Convert it to "
                        "numbers."
                    )

    def _checked_rows(self, row_range: tuple[int, int | None]) -> range:
        source = self.matrices[0]
        for matrix in self.matrices:
            if not matrix.rows:
                raise NoSuchRows(f"{matrix.label} has no rows, so there is nothing to fit.")
            if matrix.rows != source.rows:
                raise InputError(
                    f"{self._label} has {source.rows:,} rows but {matrix.label} has "
                    f"{matrix.rows:,}. They must describe the same observations, one per row."
                )
        start, stop = row_range[0], source.rows if row_range[1] is None else row_range[1]
        if not 0 <= start < stop <= source.rows:
            raise InputError(
                f"{self._label} has {source.rows:,} rows, so it has no rows {start:,} to {stop:,}."
            )
        return range(start, stop)

    def _roles_beside(self, drop_missing: bool) -> list[_Role]:
        """Those outside A that can leave a row out."""
        roles = (self._targets if drop_missing else None, self._weights)
        return [role for role in roles if role and role.matrix]

    def _blank_tally(self, drop_missing: bool) -> Tally:
        names = column_names(self.matrices[0])
        weights = self._weights
        index = self._indexes(weights)[0] if weights and not weights.matrix else None
        return Tally(self._label, tuple(names[j] for j in self._used(0)), drop_missing, index)

    def _levels(self, source: Tables, blank: Tally, rows: range, beside: list[_Role]) -> Tally:
        matrices = [self.matrices[role.matrix] for role in beside]
        parts = tuple(replace(self._selection(role), matrix=i) for i, role in enumerate(beside))
        weights = parts[-1] if self._weights in beside else None
        recipe = Recipe(parts, False, np.zeros(0), False, weights, blank.drop_missing)

        def others(start: int, stop: int) -> Task:
            windows = [matrix.window(start, stop) for matrix in matrices]
            return Task(None, RowStream, recipe, start, stop, *windows)

        arrays = [array for matrix in matrices for array in matrix.arrays]
        return source.find_levels(self._compute, blank, rows, others if beside else None, arrays)


def _with_columns(matrix: Matrix) -> Matrix:
    if not matrix.columns:
        raise InputError(f"{matrix.label} has no columns, so there is nothing to fit.")
    return matrix


def _usual_columns(matrix: Matrix) -> Sequence[int]:
    return matrix.usual_columns() if isinstance(matrix, Tables) else range(matrix.columns)


def _require_same_index(label: str, A: Any, other: Any) -> None:
    """Rows are paired by position, where pandas users may expect pairing by label."""
    both = all(hasattr(getattr(each, "index", None), "equals") for each in (A, other))
    if both and len(A) == len(other) and not A.index.equals(other.index):
        raise InputError(
            f"A and {label} have different indexes, so their rows may not match. Align them, or "
            f"pass {label}.to_numpy() to pair the rows by position."
        )


def _optimised_together(matrices: list[Matrix]) -> list[Matrix]:
    """Optimised one by one, A and b would each compute the steps that they share."""
    lazy = [matrix.array for matrix in matrices if isinstance(matrix, DaskMatrix)]
    arrays = iter(dask.optimize(*lazy) if lazy else ())
    return [
        DaskMatrix(m.label, next(arrays), m.stored_names) if isinstance(m, DaskMatrix) else m
        for m in matrices
    ]
