"""Inside a task: a model's values on some rows, and which of those rows are kept."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from ..arrays import Codes, Floats, Indices, Mask
from ..errors import InputError
from ..formula.evaluation import Scope
from ..formula.kinds import is_declared_category
from ..formula.spec import Model
from ..formula.syntax import Node
from ..formula.terms import Coded, Grouping
from ..formula.transforms import is_transform
from ..kernels.interleave import address_of, place_numbers
from ..kernels.sums import add_dummies, add_term
from ..sources.base import ReadLog
from ..sources.chunks import MISSING, Labels, Values, is_missing
from ..sources.columns import NUMBER
from ..sources.names import suggestion
from .keys import EXACT_WHOLE_NUMBERS, as_labels, taken
from .table import Stretch, TableReader

FILTERED, NO_WEIGHT, NO_VALUE = "where is not met", "the weight is zero", "a value is missing"
NOT_FINITE, UNSEEN_LEVEL = " is not finite", " has a level that the fit has not seen"
ALL_ZERO_LEVEL = "an absorbed level's outcomes are all zero"
_BATCH_VALUES, _MIN_ROWS, _MAX_ROWS = 2**21, 256, 2**17
_UNSEEN = -2


class LongIds(InputError):
    """Whole numbers that float64 cannot tell apart. Its arguments are a message and the column."""

    def __str__(self) -> str:
        return str(self.args[0])


def no_rows_left(causes: Mapping[str, int]) -> InputError:
    why = "; ".join(f"in {count:,}, {cause}" for cause, count in causes.items())
    return InputError(f"No rows are left to fit: {why or 'the data has none'}.")


def batch_rows(width: int) -> int:
    return max(_MIN_ROWS, min(_MAX_ROWS, _BATCH_VALUES // max(1, width)))


@dataclass(frozen=True, eq=False)
class Batch:
    """Valid until the next is read."""

    model: Model
    rows: int
    values: Mapping[str, Values]
    """Of each expression, by its text."""
    weights: Floats | None
    kept: Mask | None
    """None if all are. Any other row may hold anything."""
    numbers: Indices | None = None
    """Of the rows in the source, if those are known."""

    @cached_property
    def y(self) -> Floats:
        """In least squares, less any offset."""
        model, text = self.model, self.model.response.text
        if model.is_labelled:
            return np.add(self.codes(text, True), 1.0, dtype=np.float64)
        y = cast(Floats, self.values[text])
        return y - self.offset if model.offset and model.family.is_linear else y

    @property
    def offset(self) -> Floats | float:
        return cast(Floats, self.values[self.model.offset.text]) if self.model.offset else 0.0

    def with_response(self, y: Floats, weights: Floats) -> "Batch":
        changed = replace(self, weights=weights)
        vars(changed)["y"] = y
        return changed

    def keys(self, grouping: Grouping) -> list[Values]:
        return [self.values[part.text] for part in grouping.parts]

    def only(self, rows: Mask | None) -> "Batch":
        if rows is None or len(chosen := np.flatnonzero(rows)) == self.rows:
            return replace(self, kept=None)
        return self.copied(chosen)

    def copied(self, chosen: Indices) -> "Batch":
        values = {text: taken(each, chosen) for text, each in self.values.items()}
        weights = None if self.weights is None else self.weights[chosen]
        numbers = None if self.numbers is None else self.numbers[chosen]
        return Batch(self.model, len(chosen), values, weights, None, numbers)

    def labels(self, text: str) -> Labels:
        factor = self.model.factors.get(text)
        return as_labels(self.values[text], factor.kind if factor else NUMBER)

    def codes(self, text: str, reduced: bool) -> Codes:
        """Each row's column among a category's. The baseline's is negative."""
        labels, levels = self.labels(text), self.model.levels[text]
        places = dict.fromkeys(levels, MISSING)
        own = self.model.labels(text, reduced) if text in self.model.factors else levels[1:]
        places |= {str(level): j for j, level in enumerate(own)}
        recode = np.array(
            [*(places.get(each, _UNSEEN) for each in labels.texts), MISSING], np.int32
        )
        codes = recode.take(labels.codes)
        for row in np.flatnonzero((codes == _UNSEEN) & (self.kept is None or self.kept))[:1]:
            level = labels.texts[labels.codes[row]]
            hint = suggestion(levels, level).replace("Its columns", "Its levels", 1)
            raise InputError(
                f"{text} has the level {level!r}, which the fit has not seen. {hint} Leave such "
                "rows out, or fit again with them."
            )
        return codes

    def number(self, product: Coded) -> Floats | None:
        """The product's values, if it is just one column of numbers."""
        factors = [self.model.factors[text] for text, _ in product]
        if any(factor.is_category or factor.labels for factor in factors):
            return None
        value, *others = (cast(Floats, self.values[text]) for text, _ in product)
        for other in others:
            value = value * other
        return value

    def fill(self, product: Coded, out: Floats) -> None:
        """Writes the product's columns, in the order of their names."""
        stride, numbers = 1, []
        cells, counts = np.zeros(self.rows, np.intp), np.ones(self.rows, bool)
        has_category = False
        for text, reduced in product:
            if self.model.factors[text].is_category:
                codes, has_category = self.codes(text, reduced), True
                cells, counts = cells + stride * codes.astype(np.intp), counts & (codes >= 0)
            else:
                block = cast(Floats, self.values[text]).reshape(self.rows, -1)[:, int(reduced) :]
                if len(product) == 1:
                    out[:] = block
                    return
                numbers.append([(stride * j, column) for j, column in enumerate(block.T)])
            stride *= len(self.model.labels(text, reduced))
        rows = np.flatnonzero(counts) if has_category else slice(None)
        if has_category:
            out[:] = 0.0
        for chosen in itertools.product(*numbers):
            value: Floats | float = 1.0
            for _, column in chosen:
                value = value * column[rows]
            left = sum(offset for offset, _ in chosen)
            out[rows, cells[rows] + left if has_category else left] = value

    def dot(self, shift: Floats, slopes: Floats) -> Floats:
        """(`matrix` − shift)·slopes, without forming most of it."""
        model, total, left = self.model, np.zeros(self.rows), 0
        for product, width in zip(model.products, model.widths, strict=True):
            own, left = slice(left, left + width), left + width
            if (number := self.number(product)) is not None:
                add_term(total, number, shift[own.start], slopes[own.start])
            elif model.is_lone_category(product):
                add_dummies(total, self.codes(*product[0]), shift[own], slopes[own])
            else:
                self.fill(product, block := np.empty((self.rows, width)))
                total += np.subtract(block, shift[own], out=block) @ slopes[own]
        return total

    def matrix(self, beside: Sequence[Floats] = ()) -> Floats:
        """The design without its intercept, and then some more columns."""
        model, left = self.model, 0
        out = np.empty((self.rows, sum(model.widths) + len(beside)))
        singles = dict(enumerate(beside, sum(model.widths)))
        for product, width in zip(model.products, model.widths, strict=True):
            if (number := self.number(product)) is not None:
                singles[left] = number
            else:
                self.fill(product, out[:, left : left + width])
            left += width
        places = sorted(singles)
        columns = [np.ascontiguousarray(singles[j]) for j in places]
        addresses = np.array([*map(address_of, columns)], np.int64)
        place_numbers(addresses, np.array(places, np.int64), out)
        return out


class Batches:
    """A partition's rows, readable once. Those that are left out are counted in the log."""

    def __init__(
        self, model: Model, drop_missing: bool, reader: TableReader, log: ReadLog, width: int
    ) -> None:
        self.model, self.log, self.kept = model, log, 0
        self._drop_missing, self._reader, self._width = drop_missing, reader, width
        self._nodes = {n.text: n for node in model.needed for n in _known_parts(model, node)}
        keys = [part for grouping in (*model.effects, *model.clusters) for part in grouping.parts]
        keys += [factor.node for factor in model.factors.values() if factor.is_category]
        inner = (key.args[0] if is_declared_category(key) else key for key in keys)
        self._ids = {node.name for node in inner if node.op == "name"}

    def __iter__(self) -> Iterator[Batch]:
        model, rows = self.model, 0
        for stretch in self._reader.stretches(self.log, batch_rows(self._width)):
            sieve = Sieve(
                stretch, Scope(stretch.columns, model.learnt, stretch.rows), self.log.causes
            )
            weights = None
            if model.where:
                sieve.leave_out(sieve.scope.numbers(model.where) != 1, FILTERED)
            if model.weights:
                sieve.leave_out((weights := sieve.scope.numbers(model.weights)) == 0, NO_WEIGHT)
            values = sieve.values(
                [*self._nodes.values(), *filter(None, [model.weights])], self._drop_missing
            )
            for row in () if weights is None else sieve.first(weights < 0):
                found = f"{cast(Floats, weights)[row]}{stretch.place(row)}"
                raise InputError(f"The weight is {found}. Weights must be zero or positive.")
            if not model.family.is_linear and not model.is_labelled:
                _require_in_range(model, sieve)
            require_short_ids(stretch, self._ids)
            rows += stretch.rows
            self.kept += stretch.rows if sieve.kept is None else int(np.count_nonzero(sieve.kept))
            numbers = np.arange(span.start, span.stop) if (span := stretch.numbers) else None
            yield Batch(model, stretch.rows, values, weights, sieve.kept, numbers)
        self.log.rows = rows


def _require_in_range(model: Model, sieve: "Sieve") -> None:
    if model.unlearnt(model.response):
        return
    family, y = model.family, sieve.scope.numbers(model.response)
    for row in sieve.first(family.outside(y)):
        remedy = "Correct or filter such rows, or choose another family."
        if family.name == "binomial":
            remedy = (
                "For two codes, write the response as in I(y == 2). For counts, write "
                "I(successes / trials), with the trials as weights."
            )
        raise InputError(
            f"{model.response.text} is {y[row]:g}{sieve.stretch.place(row)}, but a {family.name} "
            f"response must be {family.allowed}. {remedy}"
        )


def require_short_ids(stretch: Stretch, names: set[str]) -> None:
    for name in names:
        values = stretch.columns[name]
        if not isinstance(values, Labels) and np.fmax.reduce(np.abs(values)) >= EXACT_WHOLE_NUMBERS:
            problem = f"{name} has numbers of 2⁵³ or more, too long to be levels. Store it as text."
            raise LongIds(problem, name)


def _known_parts(model: Model, node: Node) -> Iterator[Node]:
    """The expression itself, or else its largest parts that wait for no transform to learn."""
    if not model.unlearnt(node):
        yield node
        return
    for part in node.args[:1] if is_transform(node) or is_declared_category(node) else node.args:
        if part.columns():
            yield from _known_parts(model, part)


class Sieve:
    """Each row that is left out is counted once, under the first cause."""

    def __init__(self, stretch: Stretch, scope: Scope, causes: Counter[str]) -> None:
        self.stretch, self.scope, self.causes = stretch, scope, causes
        self.kept: Mask | None = None

    def first(self, rows: Mask) -> list[int]:
        """The first of these that is still kept, if any."""
        rows = rows if self.kept is None else rows & self.kept
        return [int(rows.argmax())] if rows.any() else []

    def leave_out(self, rows: Mask, cause: str) -> None:
        rows = rows if self.kept is None else rows & self.kept
        if count := int(np.count_nonzero(rows)):
            self.causes[cause] += count
            self.kept = ~rows if self.kept is None else self.kept & ~rows

    def values(self, nodes: Sequence[Node], drop_missing: bool) -> dict[str, Values]:
        """Leaves out the rows in which any is missing or not finite."""
        values = {node.text: self.scope.values(node) for node in nodes}
        faulty = [(n, rows) for n in nodes if (rows := _not_finite(values[n.text])) is not None]
        place = self.stretch.place
        for node, rows in faulty:
            for name in dict.fromkeys(each.name for each in node.columns()):
                absent = rows & is_missing(self.stretch.columns[name])
                for row in () if drop_missing else self.first(absent):
                    raise InputError(
                        f"The column {name!r} has no value{place(row)}. Fill such values, or "
                        'leave their rows out with missing="drop".'
                    )
                self.leave_out(absent, NO_VALUE)
        # A spline's bounds come from the kept rows, so it must see them last.
        for node, rows in sorted(faulty, key=lambda each: each[0].value == "bs"):
            for row in self.first(rows):
                self._require_droppable(node, row)
            self.leave_out(rows, node.text + NOT_FINITE)
        return values

    def _require_droppable(self, node: Node, row: int) -> None:
        place = self.stretch.place
        if node.op == "name":
            raise InputError(
                f"The column {node.name!r} is infinite{place(row)}. Remove or fill such rows."
            )
        if is_transform(node) and node.value == "bs":
            low, *_, high = self.scope.learnt[node.text]
            x = self.scope.numbers(node.args[0])
            for row in self.first(np.isfinite(x) & ((x < low) | (x > high))):
                raise InputError(
                    f"{node.text} spans {low:g} to {high:g}, but meets {x[row]:g}{place(row)}. Fit "
                    "it with wider bounds, or with extrapolation='clip' or 'extend'."
                )


class LenientSieve(Sieve):
    """Leaves out the rows that a fit, or a prediction in memory, would refuse."""

    def leave_out_unseen(self, batch: Batch) -> None:
        for text in batch.model.categories:
            labels, known = batch.labels(text), set(batch.model.levels[text])
            if any(unseen := [each not in known for each in labels.texts]):
                self.leave_out(np.array([*unseen, False])[labels.codes], text + UNSEEN_LEVEL)

    def _require_droppable(self, node: Node, row: int) -> None:
        pass


def _not_finite(values: Values) -> Mask | None:
    if isinstance(values, Labels):
        return values.codes == MISSING if values.codes.min() == MISSING else None
    finite = np.isfinite(values)
    return None if finite.all() else cast(Mask, ~finite.reshape(len(values), -1).all(axis=1))
