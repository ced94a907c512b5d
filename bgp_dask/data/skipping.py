"""Ruling out files and row groups, where their statistics show that no row can meet a filter."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from ..errors import InputError
from ..formula.evaluation import Scope
from ..formula.functions import seconds_of
from ..formula.kinds import NULL_TESTS, kind_of
from ..formula.syntax import COMPARISONS, Node
from ..formula.tokens import ParseError
from ..io.threads import in_threads
from ..sources.base import Source
from ..sources.bounds import Bounds, of_constants
from ..sources.chunks import Labels, Values
from ..sources.columns import CATEGORY
from ..sources.names import match_name
from .keys import is_too_long
from .table import Table

_MIRRORED = dict(zip(COMPARISONS, ("==", "!=", ">", ">=", "<", "<="), strict=True))
_MONOTONE = ("year", "date", "floor", "ceil")
"""The functions that never decrease, so that they map a column's bounds to their own."""
_EITHER = (True, True)
"""The outcomes of a condition that may be true, and may be false."""


@dataclass(frozen=True, eq=False)
class Filter:
    """A `where` expression, as a test of whether any row within some bounds could meet it."""

    where: Node

    @cached_property
    def names(self) -> set[str]:
        return {node.name for node in self.where.columns()}

    def __call__(self, bounds: Mapping[str, Bounds]) -> bool:
        return _possible_outcomes(self.where, bounds)[0]


def without_ruled_out(table: Table, where: Node) -> Table:
    """Return the table without the files and row groups in which no row can meet `where`."""
    source, wanted = table.source, Filter(where)
    if len(table.inputs) > 1 or not source.rows or not source.is_table:
        return table

    def spans_of(part: Source) -> list[range]:
        def may_match(bounds: Mapping[str, Bounds]) -> bool:
            found = {name: bounds[own] for name, own in names.items() if own in bounds}
            return wanted({n: b for n, b in found.items() if b.kind == table.variables[n].kind})

        everything = [*part.constants, *(n for n in part.names if n not in part.constants)]
        names = {name: match_name(name, everything) or "" for name in wanted.names}
        constants = of_constants(part.constants)
        if not part.rows or not may_match(constants):
            return []
        stored = {*names.values()} - {"", *part.constants}
        groups = part.statistics(stored) if stored else ()
        if not groups:
            return [range(part.rows)]
        kept = (i for i, bounds in enumerate(groups) if may_match({**bounds, **constants}))
        return [range(part.edges[i], part.edges[i + 1]) for i in kept]

    kept: list[range] = []
    for top, spans in zip(source.edges, in_threads(spans_of, source.sources), strict=False):
        for span in filter(None, spans):
            joins = kept and kept[-1].stop == top + span.start
            kept.append(range(kept.pop().start if joins else top + span.start, top + span.stop))
    return replace(table, spans=tuple(kept))


def _possible_outcomes(node: Node, bounds: Mapping[str, Bounds]) -> tuple[bool, bool]:
    """Return whether a condition may be true for a row within the bounds, and may be false."""
    if node.op == "not":
        return _possible_outcomes(node.args[0], bounds)[::-1]
    if node.op in ("and", "or"):
        true, false = zip(*(_possible_outcomes(each, bounds) for each in node.args), strict=True)
        return (all(true), any(false)) if node.op == "and" else (any(true), all(false))
    names = {each.name for each in node.columns()}
    if not names <= bounds.keys() or any(map(is_too_long, node.walk())):
        return _EITHER
    known = {name: bounds[name] for name in names}
    try:
        kind_of(node, {name: each.kind for name, each in known.items()})
        ends = Scope({name: _ends(each) for name, each in known.items()}, {}, 2)
        tests_null = any(each.op == "null" or each.value in NULL_TESTS for each in node.walk())
        if all(b.is_constant or (b.low == b.high and not tests_null) for b in known.values()):
            value = ends.values(node)
            return _EITHER if isinstance(value, Labels) else (value[0] == 1, value[0] == 0)
        return _comparison_outcomes(node, ends)
    except (ParseError, InputError):  # the rows themselves will show what is wrong
        return _EITHER


def _ends(bounds: Bounds) -> Values:
    """Return a column's lower and upper bound as two rows, on which to evaluate expressions."""
    if bounds.kind != CATEGORY:
        return np.array([bounds.low, bounds.high])
    texts = [end if isinstance(end, str) else None for end in (bounds.low, bounds.high)]
    return Labels.of(np.arange(2, dtype=np.int32), texts)


def _comparison_outcomes(node: Node, ends: Scope) -> tuple[bool, bool]:
    """Return the possible outcomes of comparing values to a column, or a monotone function."""
    if node.op not in (*COMPARISONS, "in"):
        return _EITHER
    sign, (subject, *others) = node.op, node.args
    if sign != "in" and not subject.columns():
        sign, subject, others = _MIRRORED[sign], others[0], [subject]
    inner = subject.args[0] if subject.op == "call" and subject.value in _MONOTONE else subject
    if inner.op != "name" or any(each.columns() for each in others):
        return _EITHER
    span, values = ends.values(subject), [ends.values(each) for each in others]
    items = [each.texts[0] if isinstance(each, Labels) else each[0] for each in values]
    if isinstance(span, Labels):
        low, high = span.texts
        if not all(isinstance(item, str) for item in items):
            return _EITHER
    else:
        low, high = span
        items = [seconds_of(item) if isinstance(item, str) else item for item in items]
    if sign in ("in", "==", "!="):
        inside = any(low <= item <= high for item in cast(list[str], items))
        return (True, inside) if sign == "!=" else (inside, True)
    item = cast(str, items[0])
    if sign in ("<", ">="):
        less, rest = low < item, high >= item
    else:
        less, rest = low <= item, high > item
    return (less, rest) if sign in ("<", "<=") else (rest, less)
