"""Turning a stretch of stored columns into a batch, and deciding which of its rows are kept."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from ..arrays import Floats, Mask
from ..errors import InputError
from ..formula.evaluation import Scope
from ..formula.kinds import is_declared_category
from ..formula.spec import Spec
from ..formula.syntax import Node
from ..formula.transforms import is_transform
from ..kernels.checksums import all_finite
from ..messages import setting
from ..sources.chunks import MISSING, PIECE_BYTES, Labels, Values, is_missing
from .batch import Batch
from .keys import EXACT_WHOLE_NUMBERS
from .table import Stretch

# Why a row was left out. Users see these words in `Fit.dropped` and in messages.
FILTERED, NO_WEIGHT, NO_VALUE = "where is not met", "the weight is zero", "a value is missing"
NOT_FINITE, UNSEEN_LEVEL = " is not finite", " has a level that the fit has not seen"

# A batch must be long enough to repay the Python that it takes, and short enough to stay in cache.
_BATCH_VALUES, _MIN_ROWS, _MAX_ROWS, _MAX_VIEWED_ROWS = 2**21, 256, 2**17, 2**15
_MAX_NAMES_SHOWN = 8

Faults = list[tuple[Node, Mask]]
"""Expressions, each with the rows in which it is missing or not finite."""


class LongIds(InputError):
    """A column of levels has whole numbers that float64 cannot tell apart.

    Its arguments are the message and the column's name. A fit then reads that column as text.
    """

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(eq=False)
class RowCounts:
    """How many rows a read kept for one spec, and why it left out the others."""

    kept: int = 0
    left_out: Counter[str] = field(default_factory=Counter)
    """The other rows, each counted once under its first cause."""
    empty_columns: dict[str, None] = field(default_factory=dict)
    """The columns that had no value in a whole batch, to name if no row is left."""

    def __add__(self, other: "RowCounts") -> "RowCounts":
        empty = self.empty_columns | other.empty_columns
        return RowCounts(self.kept + other.kept, self.left_out + other.left_out, empty)

    @property
    def dropped(self) -> dict[str, int]:
        """The rows left out for a fault in their values, and not by the user's own choice."""
        return {c: n for c, n in sorted(self.left_out.items()) if c not in (FILTERED, NO_WEIGHT)}

    def require_rows(self) -> None:
        """Refuse a read that kept no row."""
        if self.kept:
            return
        why = "; ".join(f"in {count:,}, {cause}" for cause, count in self.left_out.items())
        if NO_VALUE in self.left_out and self.left_out.keys() <= {NO_VALUE, NO_WEIGHT}:
            advice = "Check the weights, and leave out columns that are mostly empty"
            if empty := ", ".join([*self.empty_columns][:_MAX_NAMES_SHOWN]):
                advice = f"Leave out or fill {empty}: the first rows have no value there"
            missing = self.left_out[NO_VALUE]
            why = f"{missing:,} have a missing value, and any others have weight zero. {advice}"
        raise InputError(f"No rows are left to fit: {why}.")


def batch_rows(width: int) -> int:
    """Return how many rows a batch should have, if this many columns are formed for each."""
    return max(_MIN_ROWS, min(_MAX_ROWS, _BATCH_VALUES // max(1, width)))


def viewed_rows(spec: Spec) -> int:
    """Return how many rows a batch should have, if it is made of views and copies nothing."""
    in_blocks = sum(map(len, spec.blocks.values()))
    return max(1, PIECE_BYTES // (8 * in_blocks)) if in_blocks else _MAX_VIEWED_ROWS


class RowFilter:
    """Works out the expressions on one stretch, and leaves out the rows that cannot be used."""

    def __init__(self, spec: Spec, stretch: Stretch, counts: RowCounts) -> None:
        self._stretch, self._counts, self._is_formula = stretch, counts, bool(spec.formula)
        self.scope = Scope(stretch.columns, spec.learnt, stretch.rows)
        self.kept: Mask | None = None

    def first_kept(self, rows: Mask) -> int | None:
        """Return the first of these rows that is still kept, or None if there is none."""
        rows = rows if self.kept is None else rows & self.kept
        return int(rows.argmax()) if rows.any() else None

    def leave_out(self, rows: Mask, cause: str) -> None:
        """Stop keeping these rows, and count those that were still kept."""
        rows = rows if self.kept is None else rows & self.kept
        if count := int(np.count_nonzero(rows)):
            self._counts.left_out[cause] += count
            self.kept = ~rows if self.kept is None else self.kept & ~rows

    def leave_out_missing(
        self, nodes: Sequence[Node], values: Mapping[str, Values], drop: bool
    ) -> Faults:
        """Leave out the rows that lack a column of these expressions, or refuse them unless `drop`.

        Return the expressions that are not finite in some row, for `leave_out_undefined`.
        """
        faults = [(n, rows) for n in nodes if (rows := _not_finite(values[n.text])) is not None]
        for node, rows in faults:
            for name in dict.fromkeys(each.name for each in node.columns()):
                absent = rows & is_missing(self._stretch.columns[name])
                if not drop and (row := self.first_kept(absent)) is not None:
                    advice = " Fill such values, or leave their rows out with "
                    found = self._describe(name, row, np.isnan)
                    raise InputError(found + advice + setting("missing", "drop") + ".")
                if absent.all():
                    self._note_empty(name)
                self.leave_out(absent, NO_VALUE)
        return faults

    def leave_out_undefined(self, faults: Faults, strict: bool = True) -> None:
        """Leave out the other rows in which an expression, such as log(x), is not finite.

        If `strict`, a column that is itself infinite, or beyond a spline's bounds, is refused.
        """
        # A spline's bounds come from the kept rows, so it must see them last.
        for node, rows in sorted(faults, key=lambda each: each[0].value == "bs"):
            if strict and (row := self.first_kept(rows)) is not None:
                self._require_droppable(node, row)
            self.leave_out(rows, node.text + NOT_FINITE)

    def _describe(self, name: str, row: int, is_fault: np.ufunc) -> str:
        """Say which cell is missing or infinite. Only `lstsq`'s users need a column's position."""
        values, stretch = self._stretch.columns[name], self._stretch
        if self._is_formula:
            fault = "has no value" if is_fault is np.isnan else "is infinite"
            return f"The column {name!r} {fault}{stretch.place(row)}."
        if isinstance(values, Labels):
            return stretch.describe("no value", name, row)
        element = int(is_fault(cells := np.atleast_1d(values[row])).argmax())
        return stretch.describe(
            str(cells[element]) if is_fault is np.isinf else "NaN", name, row, element
        )

    def _note_empty(self, name: str) -> None:
        values, variable = self._stretch.columns[name], self._stretch.schema.variables[name]
        names = [name]
        if variable.labels and not isinstance(values, Labels):
            names = [variable.labels[j] for j in np.flatnonzero(np.isnan(values).all(axis=0))]
        self._counts.empty_columns |= dict.fromkeys(map(repr, names[:_MAX_NAMES_SHOWN]))

    def _require_droppable(self, node: Node, row: int) -> None:
        if node.op == "name":
            raise InputError(
                f"{self._describe(node.name, row, np.isinf)} Remove or fill such rows."
            )
        if is_transform(node) and node.value == "bs":
            low, *_, high = self.scope.constants[node.text]
            x = self.scope.numbers(node.args[0])
            beyond = self.first_kept(np.isfinite(x) & ((x < low) | (x > high)))
            if beyond is not None:
                raise InputError(
                    f"{node.text} spans {low:g} to {high:g}, but meets {x[beyond]:g}"
                    f"{self._stretch.place(beyond)}. Fit it with wider bounds, or with "
                    "extrapolation='clip' or 'extend'."
                )


class BatchMaker:
    """Makes the batches that a fit of one spec sums, and counts their rows."""

    def __init__(self, spec: Spec, checks_later: bool = False) -> None:
        """With `checks_later`, every user of a batch promises to call `Batch.require_finite`."""
        self.spec, self.counts = spec, RowCounts()
        nodes = (part for node in spec.needed for part in _known_parts(spec, node))
        self._nodes = [*{n.text: n for n in (*nodes, *filter(None, [spec.weights]))}.values()]
        self._checked = self._nodes
        if spec.missing == "keep":
            self._checked = []
        elif checks_later and spec.missing == "raise" and spec.is_plain:
            # Sums show a NaN for free, so only what they do not add up is looked at here.
            keys = {*spec.categories, *(node.text for node in filter(None, [spec.weights]))}
            keys |= {p.text for each in (*spec.effects, *spec.clusters) for p in each.parts}
            self._checked = [node for node in self._nodes if node.text in keys]
        groupings = (*spec.effects, *spec.clusters, *filter(None, [spec.folds]))
        levels = [part for grouping in groupings for part in grouping.parts]
        levels += [factor.node for factor in spec.factors.values() if factor.is_category]
        inner = (node.args[0] if is_declared_category(node) else node for node in levels)
        self._ids = {node.name for node in inner if node.op == "name"}

    def batch(self, stretch: Stretch) -> Batch:
        """Return all the rows of the stretch, with those that are left out marked."""
        spec, weights = self.spec, None
        rows = RowFilter(spec, stretch, self.counts)
        if spec.where:
            rows.leave_out(rows.scope.numbers(spec.where) != 1, FILTERED)
        if spec.weights:
            weights = rows.scope.numbers(spec.weights)
            rows.leave_out(weights == 0, NO_WEIGHT)
        values = {node.text: rows.scope.values(node) for node in self._nodes}
        if self._checked:
            faults = rows.leave_out_missing(self._checked, values, spec.missing == "drop")
            rows.leave_out_undefined(faults)
        if weights is not None:
            _require_no_negative_weight(spec, stretch, rows, weights)
        if not spec.family.is_linear and not spec.has_text_response:
            _require_allowed_outcomes(spec, stretch, rows)
        _require_short_ids(stretch, self._ids)
        self.counts.kept += stretch.rows if rows.kept is None else int(np.count_nonzero(rows.kept))
        batch = Batch(spec, stretch.rows, values, weights, rows.kept, stretch.row_numbers, stretch)
        if self._checked is not self._nodes:
            batch.check_values = lambda: rows.leave_out_undefined(
                rows.leave_out_missing(self._nodes, values, drop=False)
            )
        return batch


def _require_no_negative_weight(spec: Spec, stretch: Stretch, rows: RowFilter, w: Floats) -> None:
    if (row := rows.first_kept(w < 0)) is not None:
        found = f"The weight is {w[row]}{stretch.place(row)}."
        if spec.weights and not spec.formula:
            found = stretch.describe(str(w[row]), spec.weights.name, row)
        raise InputError(f"{found} Weights must be zero or positive.")


def _require_allowed_outcomes(spec: Spec, stretch: Stretch, rows: RowFilter) -> None:
    if not spec.outcomes or spec.unlearnt(spec.response):
        return
    family, y = spec.family, rows.scope.numbers(spec.response)
    if (row := rows.first_kept(family.is_outside(y))) is not None:
        remedy = "Correct or filter such rows, or choose another family."
        if family.name == "binomial":
            remedy = (
                "For two codes, write the response as in I(y == 2). For counts, write "
                "I(successes / trials), with the trials as weights."
            )
        raise InputError(
            f"{spec.response.text} is {y[row]:g}{stretch.place(row)}, but a {family.name} "
            f"response must be {family.allowed}. {remedy}"
        )


def _require_short_ids(stretch: Stretch, names: set[str]) -> None:
    for name in names:
        values = stretch.columns[name]
        if not isinstance(values, Labels) and np.fmax.reduce(np.abs(values)) >= EXACT_WHOLE_NUMBERS:
            problem = f"{name} has numbers of 2⁵³ or more, too long to be levels. Store it as text."
            raise LongIds(problem, name)


def _known_parts(spec: Spec, node: Node) -> Iterator[Node]:
    """Yield the expression itself, or else its largest parts that wait for no transform."""
    if not spec.unlearnt(node):
        yield node
        return
    has_options = is_transform(node) or is_declared_category(node)
    for part in node.args[:1] if has_options else node.args:
        if part.columns():
            yield from _known_parts(spec, part)


def _not_finite(values: Values) -> Mask | None:
    """Mark the rows that have a missing or infinite value. Return None if no row has."""
    if isinstance(values, Labels):
        return values.codes == MISSING if values.codes.min(initial=0) == MISSING else None
    if all_finite(values):
        return None
    rows = np.zeros(len(values), bool)
    rows[np.flatnonzero(~np.isfinite(values)) // (values.size // len(values))] = True
    return cast(Mask, rows)
