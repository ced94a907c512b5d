"""Evaluation of a type-checked expression on a batch of rows.

Logic has three values, as in SQL: 1 is true, 0 is false and NaN is unknown.
"""

import functools
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import cast

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..sources.chunks import Labels, Values, is_missing
from ..sources.columns import PLAIN_NUMBER
from .functions import ARITHMETIC, DATE_PARTS, MATHEMATICS, seconds_of, start_of_day
from .kinds import NULL_TESTS
from .syntax import COMPARISONS, Node
from .transforms import Constants, transform_of

_OPERATORS = (operator.eq, operator.ne, operator.lt, operator.le, operator.gt, operator.ge)
_COMPARE: dict[str, Callable[..., bool]] = dict(zip(COMPARISONS, _OPERATORS, strict=True))
_Value = Values | str


@dataclass(frozen=True, eq=False)
class Scope:
    """The columns of some rows, on which expressions are evaluated."""

    columns: Mapping[str, Values]
    constants: Mapping[str, Constants]
    """The constants of each transform, such as scale(x), by its text."""
    rows: int

    def values(self, node: Node) -> Values:
        """Return the expression's value for each row."""
        if node.op == "name":
            return self.columns[node.name]
        with np.errstate(all="ignore"):
            value = self._value(node)
        if isinstance(value, str):
            return Labels(np.zeros(self.rows, np.int32), [value])
        return value if isinstance(value, Labels) or value.ndim else np.full(self.rows, value)

    def numbers(self, node: Node) -> Floats:
        """Return the value for each row of an expression that is known to be numeric."""
        return cast(Floats, self.values(node))

    def _value(self, node: Node) -> _Value:
        op, args = node.op, node.args
        if op == "name":
            return self.columns[node.name]
        if op == "literal":
            return node.value if isinstance(node.value, str) else np.array(node.value, np.float64)
        if op == "call":
            return self._call(node)
        if op == "null":
            return is_missing(self.values(args[0])).astype(np.float64)
        if op in _COMPARE or op == "in":
            return self._comparison(node)
        numbers = (self._number(each) for each in args)
        if op in ARITHMETIC:
            return ARITHMETIC[op](*numbers)
        if op == "not":
            return 1 - next(numbers)
        return functools.reduce(_and if op == "and" else _or, numbers)

    def _number(self, node: Node) -> Floats:
        """Evaluate a node as numbers. The type check has made sure that any text here is a time."""
        value = self._value(node)
        return np.array(seconds_of(value)) if isinstance(value, str) else cast(Floats, value)

    def _call(self, node: Node) -> _Value:
        name, first = node.name, node.args[0]
        if name in ("I", "C"):
            return self._value(first)
        if name in NULL_TESTS:
            return (is_missing(self.values(first)) == NULL_TESTS[name]).astype(np.float64)
        if name in MATHEMATICS:
            return MATHEMATICS[name][1](*map(self._number, node.args))
        if name in DATE_PARTS:
            return DATE_PARTS[name](self._number(first))
        if name in ("date", "timestamp"):
            return start_of_day(self._number(first)) if name == "date" else self._number(first)
        return transform_of(node).apply(self.numbers(first), self.constants[node.text])

    def _comparison(self, node: Node) -> Floats:
        first, *others = node.args
        left = self._value(first)
        if node.op == "in":
            if isinstance(left, Labels | str):
                return _is_in(
                    first, cast(Labels, self.values(first)), [*map(self._constant, others)]
                )
            found = np.isin(left, [self._number(each) for each in others])
            return np.where(np.isnan(left), np.nan, found)
        compare, right = _COMPARE[node.op], self._value(others[0])
        if isinstance(left, Labels) and others[0].op == "literal":
            return _compare_levels(first, left, compare, self._constant(others[0]))
        if isinstance(right, Labels) and first.op == "literal":
            return _compare_levels(
                others[0], right, lambda a, b: compare(b, a), self._constant(first)
            )
        if isinstance(left, Labels | str) and isinstance(right, Labels | str):
            a, b = _ranks(*(cast(Labels, self.values(each)) for each in node.args))
        else:
            a, b = (np.array(seconds_of(v)) if isinstance(v, str) else v for v in (left, right))  # type: ignore[assignment]
        return np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))

    def _constant(self, node: Node) -> str | Decimal:
        """Return a value to compare levels with. A number is a Decimal, to keep its digits."""
        if node.op != "literal":
            return str(self._value(node))
        return str(node.value) if isinstance(node.value, str | bool) else Decimal(str(node.value))


def _and(a: Floats, b: Floats) -> Floats:
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _or(a: Floats, b: Floats) -> Floats:
    return np.where((a == 1) | (b == 1), 1.0, a + b)


def _by_level(labels: Labels, answers: list[bool] | list[int]) -> Floats:
    """Return each row's answer, given one for each level. A row with no level gets NaN."""
    return np.array([*answers, np.nan])[labels.codes]


def _as_numbers(node: Node, labels: Labels) -> list[Decimal]:
    for text in labels.texts:
        if text and not PLAIN_NUMBER.fullmatch(text):
            raise InputError(
                f"{node.text} is compared with a number, but it holds text such as {text!r}. "
                "Put the value in quotes."
            )
    return [Decimal(text or 0) for text in labels.texts]


def _compare_levels(
    node: Node, labels: Labels, compare: Callable[..., bool], item: str | Decimal
) -> Floats:
    levels = labels.texts if isinstance(item, str) else _as_numbers(node, labels)
    return _by_level(labels, [compare(level, item) for level in levels])


def _is_in(node: Node, labels: Labels, items: list[str | Decimal]) -> Floats:
    wanted = set(items)
    found = [text in wanted for text in labels.texts]
    if any(isinstance(item, Decimal) for item in wanted):
        found = [a or b in wanted for a, b in zip(found, _as_numbers(node, labels), strict=True)]
    return _by_level(labels, found)


def _ranks(*sides: Labels) -> list[Floats]:
    """Replace each side's labels by their ranks among the sorted texts of all the sides."""
    ranks = {text: i for i, text in enumerate(sorted({t for side in sides for t in side.texts}))}
    return [_by_level(side, [ranks[text] for text in side.texts]) for side in sides]
