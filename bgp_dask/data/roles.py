"""Deciding which columns of which sources are the features, the targets and the weights."""

import numbers
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import dask
from dask.tokenize import tokenize

from ..errors import InputError, warn
from ..io.listing import looks_like_path
from ..labels import labels
from ..options import ColumnNames, DataOptions
from ..sources.columns import CATEGORY, Column
from ..sources.concat import Concat
from ..sources.dask import Compute
from ..sources.grids import GridSource
from ..sources.names import find_columns, is_column, listed, stored_columns, suggestion
from ..sources.registry import compute_together, open_source
from .inputs import Input

FindFeatures = Callable[[Concat, Collection[int]], list[Column]]
"""A function that finds a fit's features in A, given the positions of its targets and weights."""


@dataclass(frozen=True)
class Role:
    """The columns of one input that serve as the features, the targets or the weights."""

    input: int
    positions: Sequence[int]
    """The columns' positions in the input's source, where a block counts as one column."""


@dataclass(frozen=True, eq=False)
class Roles:
    """The opened inputs of a call to `lstsq`, and the part that each of their columns plays."""

    inputs: tuple[Input, ...]
    """The distinct sources that the call reads, with A first."""
    features: Role
    targets: Role | None
    weights: Role | None
    single_target: bool

    def indexes(self, role: Role) -> list[int]:
        """Return the indexes of a role's columns among those that are read from its input."""
        order: dict[int, list[int]] = {}
        for i, column in enumerate(self.inputs[role.input].columns):
            order.setdefault(column.position, []).append(i)
        return [i for j in role.positions for i in order[j]]

    def columns(self, role: Role | None, stem: str = "x") -> tuple[Column, ...]:
        """Return a role's columns. Those of an unnamed array other than A are named by `stem`."""
        if role is None:
            return ()
        own = self.inputs[role.input]
        columns = tuple(own.columns[i] for i in self.indexes(role))
        if own.source.named or not role.input:
            return columns
        return tuple(replace(c, name=stem + c.name[1:] * (len(columns) > 1)) for c in columns)

    def require_numbers(self) -> None:
        """Refuse targets or weights that hold text or categories."""
        for purpose, role in (("a target", self.targets), ("the weights", self.weights)):
            for column in self.columns(role):
                if role and column.kind == CATEGORY:
                    word = self.inputs[role.input].source.describe_first_non_number(column)
                    raise InputError(
                        f"The column {column.name!r} holds text or categories{word}, so it cannot "
                        f"be {purpose}. Convert it to numbers."
                    )


def assign_roles(
    A: object,
    b: object,
    options: DataOptions,
    compute: Compute,
    only: Collection[str] | None = None,
    find_features: FindFeatures | None = None,
) -> Roles:
    """Open A, b and the weights, and find the columns of each role.

    No rows are read, except a stream's. With `b=None` there are no targets.
    """
    roles = _RoleFinder(A, options, compute, only).roles(b, find_features)
    if (count := len(roles.columns(roles.weights))) > 1:
        raise InputError(f"{labels().weights} has {count} columns. Give one weight per row.")
    roles.require_numbers()
    for column in roles.columns(roles.targets):
        roles.inputs[cast(Role, roles.targets).input].source.require_unrepeated(column)
    return roles


class _RoleFinder:
    """Opens the sources that the arguments give, and works out which columns have each role."""

    def __init__(
        self, A: Any, options: DataOptions, compute: Compute, only: Collection[str] | None
    ) -> None:
        self._A, self._options, self._compute, self._label = A, options, compute, labels().source
        self.sources = [self._opened(self._label, A, only)]
        self._asked: dict[int, list[Column]] = {}
        """The columns that were asked for as elements or categories, by their position in A."""
        self._aligned: set[int] = set()

    def roles(self, b: object, find_features: FindFeatures | None) -> Roles:
        """Return the roles, with each source prepared to read the columns that they use."""
        options, weights, first = self._options, self._options.weights, self.sources[0]
        targets = self._targets = None if b is None else self._role(labels().target, b)
        self._weights = None if weights is None else self._role(labels().weights, weights)
        if find_features:
            taken = [j for r in (targets, self._weights) if r and not r.input for j in r.positions]
            self._features = Role(0, self._remember_columns(find_features(first, taken)))
        else:
            self._features = Role(0, self._feature_positions(options.features))
        self._require_target_apart(b)
        for j in self._categorical_positions(options.categorical):
            self._asked[j] = [Column(first.names[j], CATEGORY, j)]
        labelled = [s for i, s in enumerate(self.sources) if s.has_index and i not in self._aligned]
        for source in self.sources:
            source.is_paired = len(self.sources) > 1
            source.wants_index = len(labelled) > 1 and source in labelled
        others = [self._input(index) for index in range(1, len(self.sources))]
        if targets and targets.input:
            if (rows := self.sources[targets.input].rows) is not None:
                first.hint = replace(first.hint, shape=(rows, len(targets.positions)))
        elif targets:
            first.hint = replace(first.hint, targets=[first.names[j] for j in targets.positions])
        roles = Roles((self._input(0), *others), self._features, targets, self._weights, False)
        compute_together(self.sources)
        if targets and targets.input:
            return replace(roles, single_target=self.sources[targets.input].is_vector)
        names = [column.name for column in roles.columns(targets)]
        is_plain = targets is not None and names == [first.names[j] for j in targets.positions]
        is_one = isinstance(b, str | numbers.Integral) and len(names) == 1
        return replace(roles, single_target=is_one and is_plain)

    def _input(self, index: int) -> Input:
        source, asked = self.sources[index], {} if index else self._asked
        roles = filter(None, (self._features, self._targets, self._weights))
        used = dict.fromkeys(j for role in roles if role.input == index for j in role.positions)
        columns = (asked.get(j) or [Column(source.names[j], "", j)] for j in used)
        return Input.of(source, [column for some in columns for column in some])

    def _remember_columns(self, columns: list[Column]) -> list[int]:
        """Remember how these columns were asked for, and return their distinct positions in A."""
        asked: dict[int, list[Column]] = {}
        for column in columns:
            asked.setdefault(column.position, []).append(column)
        self._asked |= asked
        return list(asked)

    def _opened(self, label: str, value: object, only: Collection[str] | None = None) -> Concat:
        source = open_source(label, value, self._compute, self._options, only)
        if not source.names:
            raise InputError(f"{label} has no columns, so there is nothing to fit.")
        return source

    def _role(self, label: str, value: Any) -> Role:
        """Return the role for a value that names columns of A, or is an array with A's rows."""
        source = self.sources[0]
        if _is_integer(value) and source.named and str(value) in source.names:
            value = str(value)
        names, texts = source.names, value if isinstance(value, list | tuple) else [value]
        if texts and all(isinstance(text, str) for text in texts):
            unknown = [text for text in texts if not is_column(text, names)]
            if unknown and isinstance(value, str) and source.named:
                if not looks_like_path(value):
                    raise InputError(
                        f"{label}={value!r} is neither a column of {self._label} nor a path. "
                        + suggestion(names, value)
                    )
            elif not unknown or not (isinstance(value, str) or all(map(looks_like_path, texts))):
                return Role(0, self._remember_columns(stored_columns(self._label, names, value)))
        if _has_same_index(label, self._A, value):
            self._aligned.add(len(self.sources))
        dimensions = getattr(value, "dims", ()) if hasattr(type(value), "to_dataset") else ()
        _require_same_rows(label, self._A, dimensions)
        grid = source.sources[0]
        order = grid.order_of(dimensions) if isinstance(grid, GridSource) else []
        if is_on_grid := len(order) > 1:
            variable = value.reset_coords(drop=True).transpose(*order)
            value = variable.to_dataset(name=value.name or label)
        self.sources.append(self._opened(label, value))
        self.sources[-1].is_vector |= is_on_grid
        return Role(len(self.sources) - 1, self.sources[-1].usual_columns())

    def _feature_positions(self, features: ColumnNames | None) -> list[int]:
        source = self.sources[0]
        targets, weights = (
            set(role.positions if role and not role.input else ())
            for role in (self._targets, self._weights)
        )
        if features is None:
            chosen = [j for j in source.usual_columns() if j not in targets and j not in weights]
        else:
            wanted = self._with_numeric_labels(features)
            chosen = self._remember_columns(stored_columns(self._label, source.names, wanted))
        if both := targets.intersection(chosen):
            name = source.names[min(both)]
            raise InputError(f"{name!r} is both a feature and a target. Take it out of features.")
        if not chosen:
            raise InputError("There are no feature columns, so there is nothing to fit.")
        return chosen

    def _require_target_apart(self, b: Any) -> None:
        """Refuse a target that is also a feature, as in lstsq(frame, frame.y)."""
        name, names = getattr(b, "name", None), self.sources[0].names
        is_feature = any(names[j] == str(name) for j in self._features.positions)
        are_frames = hasattr(self._A, "iloc") and hasattr(b, "loc")
        if is_feature and are_frames and name in self._A.columns:
            own = self._A[name]
            if tokenize(own) == tokenize(b) if dask.is_dask_collection(own) else own.equals(b):
                raise InputError(
                    f"{name!r} is both a feature and the target. Pass b={name!r} instead."
                )

    def _with_numeric_labels(self, wanted: ColumnNames) -> list[str | int]:
        """Return the wanted columns, with any number that labels a frame's column as a name."""
        labels = getattr(self._A, "columns", ()) if hasattr(self._A, "iloc") else ()
        found = [
            c if isinstance(c, str | bool) or c not in labels else str(c) for c in listed(wanted)
        ]
        names = self.sources[0].names
        for j in (cast(int, c) for c in found if _is_integer(c) and str(c) in names):
            if 0 <= j < len(names) and names[j] != str(j):
                warn(
                    f"{j} was taken as a position in {self._label}, which is the column "
                    f"{names[j]!r}. For the column that is called {j}, pass {str(j)!r}."
                )
                break
        return found

    def _categorical_positions(self, categorical: ColumnNames | None) -> list[int]:
        source = self.sources[0]
        if categorical is None:
            return []
        positions = find_columns(self._label, source.names, self._with_numeric_labels(categorical))
        if positions and not source.is_table:
            raise InputError(
                f"categorical needs {self._label} to be a table, but it is an array of numbers."
            )
        if unused := set(positions) - set(self._features.positions):
            name = source.names[min(unused)]
            raise InputError(f"{name!r} is in categorical, but is not one of the features.")
        return positions


def _require_same_rows(label: str, A: Any, dimensions: Sequence[object]) -> None:
    """Refuse DataArrays whose rows run along different dimensions, even of the same length."""
    own = A.dims if hasattr(type(A), "to_dataset") else ()
    if own and dimensions and (dimensions[0] in own[1:] or own[0] in dimensions[1:]):
        raise InputError(
            f"The rows of A run along {own[0]!r}, but those of {label} along {dimensions[0]!r}. "
            "Transpose them, so that both start with the same dimension."
        )


def _is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _has_same_index(label: str, A: Any, other: Any) -> bool:
    """Return whether both are pandas objects, and refuse two of one length whose indexes differ.

    The module `pairing` compares the row labels of other inputs.
    """
    both = all(hasattr(type(each), "iloc") and hasattr(each.index, "equals") for each in (A, other))
    if both and len(A) == len(other) and not A.index.equals(other.index):
        raise InputError(
            f"A and {label} have different indexes, so their rows may not match. Align them, or "
            f"pass {label}.to_numpy() to pair the rows by position."
        )
    return both
