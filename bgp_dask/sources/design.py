"""A regression's data, checked and ready to be cut into tasks."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task

from .. import checks
from ..errors import InputError
from .encoding import Encoding
from .inputs import Inputs
from .lazy import Compute
from .matrix import Matrix, Part
from .opening import Reading
from .rows import Floats, Recipe, RowStream


@dataclass(frozen=True, eq=False)
class Design:
    matrices: tuple[Matrix, ...]
    recipe: Recipe
    encoding: Encoding
    n_rows: int
    """Kept or not."""
    single_target: bool
    warn_absent: bool
    opening_passes: int
    """The reads of the whole source that counting its rows and finding its levels took."""

    @property
    def feature_names(self) -> tuple[str, ...]:
        return self.encoding.feature_names

    @property
    def target_names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.encoding.targets)

    @property
    def shape(self) -> dict[str, Any]:
        """As the planner takes it. A design with no target is planned for one."""
        d, targets = len(self.feature_names), len(self.target_names) or 1
        return {"n": self.n_rows, "d": d, "targets": targets, "intercept": self.recipe.intercept}

    @property
    def parts(self) -> tuple[Part, ...]:
        """The files or stores of A that were opened, in order, each with all its rows."""
        return self.matrices[0].parts

    @property
    def dask_arrays(self) -> list[da.Array]:
        """The graphs that tasks from `rows` depend on."""
        return [array for matrix in self.matrices for array in matrix.arrays]

    @property
    def reader_bytes(self) -> int:
        return sum(matrix.reader_bytes for matrix in self.matrices)

    @property
    def fed_row_bytes(self) -> int:
        return sum(matrix.fed_row_bytes for matrix in self.matrices)

    @property
    def chunk_rows(self) -> int:
        return self.matrices[0].chunk_rows

    def rows(self, start: int, stop: int) -> Task:
        """A task argument that becomes the `RowStream` of these rows."""
        stop, first = min(stop, self.n_rows), self.recipe.first_row
        windows = [matrix.window(first + start, first + stop) for matrix in self.matrices]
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
    categorical: Any = None,
    missing: str = "raise",
    storage_options: dict[str, Any] | None = None,
    csv_options: dict[str, Any] | None = None,
    absent_chunks: str = "warn",
    all_levels: bool = False,
    only: Collection[str] | None = None,
    row_range: tuple[int, int | None] = (0, None),
) -> Design:
    """Open and check the data. With `b=None` there are no targets.

    With `all_levels`, no category loses its baseline to the intercept. `only` names the parts of A
    to open, in the order given. `row_range` then keeps rows start to stop of A, b and the weights,
    and the design counts its rows from there.
    """
    checks.one_of("absent_chunks", absent_chunks, ("warn", "raise", "fill"))
    drop_missing = checks.one_of("missing", missing, ("raise", "drop")) == "drop"
    drop_first = checks.flag("intercept", intercept) and not all_levels
    inputs = Inputs(A, compute, Reading(storage_options, csv_options), only)
    inputs.assign(b, weights, features, categorical)
    rows = inputs.prepare(remote, drop_missing, row_range, whole=not all_levels)
    encoding = inputs.encoding(drop_first)
    if not encoding.feature_names and not all_levels:
        raise InputError(
            f"The features have {'only one level' if drop_first else 'no level'} among the rows "
            "that are kept, so there is nothing to fit."
        )
    encoding.require_distinct_names()
    parts, weighing = inputs.selections(drop_first)
    return Design(
        matrices=tuple(inputs.matrices),
        recipe=Recipe(
            parts=parts,
            intercept=bool(intercept),
            shift=np.zeros(sum(len(part.columns) for part in parts)),
            refuse_absent=absent_chunks == "raise",
            weights=weighing,
            drop_missing=drop_missing,
            first_row=rows.start,
        ),
        encoding=encoding,
        n_rows=len(rows),
        single_target=inputs.single_target,
        warn_absent=absent_chunks == "warn",
        opening_passes=inputs.passes,
    )
