"""Type checks of an expression against the kinds of its columns, made before any row is read."""

from collections.abc import Mapping

from ..sources.chunks import label_of
from ..sources.columns import BOOLEAN, CATEGORY, NUMBER, TIMESTAMP
from .functions import ARITHMETIC, DATE_PARTS, MATHEMATICS, seconds_of
from .syntax import COMPARISONS, Node
from .tokens import ParseError, suggest_word
from .transforms import TRANSFORMS, is_transform, transform_of

MATRIX = "several columns"
"""The kind of a call, such as poly(x, 2), that gives a matrix."""
NULL_TESTS = {"isnull": True, "isna": True, "isnan": True, "notnull": False, "notna": False}
"""The functions that test for a missing value, and what each gives for one."""
_TREATMENT_CODINGS = ("contr.treatment", "Treatment")
"""The functions by which C() is told its baseline level."""
_FUNCTIONS = ("I", "C", *TRANSFORMS, *MATHEMATICS, *DATE_PARTS, "date", "timestamp", *NULL_TESTS)
_DESCRIPTIONS = {
    NUMBER: "a number",
    BOOLEAN: "true or false",
    TIMESTAMP: "a time",
    CATEGORY: "text",
}
_NUMERIC = (NUMBER, BOOLEAN, TIMESTAMP)
_ANY_KIND = (*_NUMERIC, CATEGORY)


def require_known_functions(root: Node) -> None:
    """Refuse an expression that calls an unknown function."""
    for node in root.walk():
        if node.op == "call" and node.value not in (*_FUNCTIONS, *_TREATMENT_CODINGS):
            hint = suggest_word(node.name, _FUNCTIONS, "functions")
            if node.name.startswith("contr."):
                hint = "The only coding is contr.treatment."
            raise ParseError(node.at, f"there is no function {node.name!r}. {hint}")


def is_declared_category(node: Node) -> bool:
    """Return whether the node is a call of C()."""
    return node.op == "call" and node.value == "C"


def baseline_of(node: Node) -> str | None:
    """Return the baseline level that a call of C() names, or None if it names none.

    It may be written C(x, contr.treatment('b')) or C(x, Treatment(reference='b')).
    """
    if not is_declared_category(node) or len(node.args) == 1:
        return None
    coding = _without_keyword(node.args[-1], "contrasts") if len(node.args) == 2 else node
    if coding.op == "call" and coding.value in _TREATMENT_CODINGS and len(coding.args) <= 1:
        if not coding.args:
            return None
        if (level := _without_keyword(coding.args[0], "base", "reference")).op == "literal":
            return label_of(level.value)
    raise ParseError(
        node.at, "C takes a column and perhaps its baseline: C(x, contr.treatment('a'))."
    )


def _without_keyword(node: Node, *keywords: str) -> Node:
    return node.args[0] if node.op == "keyword" and node.value in keywords else node


def kind_of(node: Node, columns: Mapping[str, str]) -> str:
    """Return the kind of an expression's value, and refuse any operand of the wrong kind.

    `columns` gives each column's kind.
    """
    op, args = node.op, node.args
    if op == "name":
        return columns[node.name]
    if op == "literal":
        if node.value is None:
            raise ParseError(node.at, "nothing equals null. Write: is null, or: is not null.")
        return {bool: BOOLEAN, str: CATEGORY}.get(type(node.value), NUMBER)
    if op in ARITHMETIC:
        kinds = [require_kind(each, columns, *_NUMERIC) for each in args]
        return TIMESTAMP if op in ("+", "-") and kinds.count(TIMESTAMP) == 1 else NUMBER
    if op == "call":
        return _kind_of_call(node, columns)
    if op in ("and", "or", "not"):
        for each in args:
            require_kind(each, columns, BOOLEAN)
    elif op in (*COMPARISONS, "in", "null"):
        left = require_kind(args[0], columns, *_ANY_KIND)
        for other in args[1:]:
            if op == "in" and (other.columns() or any(map(is_transform, other.walk()))):
                raise ParseError(other.at, "a list holds only values. Put a text in quotes.")
            right = require_kind(other, columns, *_ANY_KIND)
            _require_comparable((args[0], left), (other, right))
    else:
        advice = "To compare, write ==." if op == "keyword" else "A list may only follow in."
        raise ParseError(node.at, f"{node.text[:40]} cannot be used here. {advice}")
    return BOOLEAN


def require_kind(node: Node, columns: Mapping[str, str], *kinds: str) -> str:
    """Return the kind of an expression's value, which must be one of `kinds`."""
    if (kind := kind_of(node, columns)) not in kinds:
        advice = " Compare it with something." if kinds == (BOOLEAN,) else ""
        found, wanted = _DESCRIPTIONS.get(kind, MATRIX), _DESCRIPTIONS[kinds[0]]
        raise ParseError(
            node.at, f"{node.text[:80]} is {found}, but {wanted} is needed here.{advice}"
        )
    return kind


def _kind_of_call(node: Node, columns: Mapping[str, str]) -> str:
    name, args = node.name, node.args
    if name in TRANSFORMS:
        transform = transform_of(node)
        if not args[0].columns():
            raise ParseError(node.at, f"{name} takes a column first.")
        require_kind(args[0], columns, *_NUMERIC)
        return MATRIX if transform.labels else NUMBER
    if name in ("C", *_TREATMENT_CODINGS):
        raise ParseError(node.at, "C(...) must be a whole factor of a term, as in C(a):x.")
    count = MATHEMATICS[name][0] if name in MATHEMATICS else 1
    if len(args) != count:
        raise ParseError(node.at, f"{name} takes {count} argument{'s' * (count > 1)}.")
    if name == "I":
        return require_kind(args[0], columns, *_ANY_KIND)
    if name in NULL_TESTS:
        require_kind(args[0], columns, *_ANY_KIND)
        return BOOLEAN
    if name in ("date", "timestamp") and args[0].op == "literal":
        _require_time(args[0])
        return TIMESTAMP
    for each in args:
        require_kind(each, columns, *(_NUMERIC if name in MATHEMATICS else [TIMESTAMP]))
    return TIMESTAMP if name in ("date", "timestamp") else NUMBER


def _require_comparable(*sides: tuple[Node, str]) -> None:
    """Refuse to compare two operands of unlike kinds.

    A time may be compared with a date in quotes. A category may be compared with any literal, as
    its levels may be numbers such as years.
    """
    for (one, kind), (other, other_kind) in (sides, sides[::-1]):
        if kind == other_kind or {kind, other_kind} == {NUMBER, BOOLEAN}:
            return
        if other.op == "literal" and (kind, other_kind) == (TIMESTAMP, CATEGORY):
            _require_time(other)
            return
        if other.op == "literal" and kind == CATEGORY and one.op == "name":
            return
    (one, kind), (other, other_kind) = sides
    advice = " Write a date in quotes, as '2024-01-31'." if TIMESTAMP in (kind, other_kind) else ""
    raise ParseError(
        other.at,
        f"{one.text[:80]} is {_DESCRIPTIONS[kind]} and {other.text[:80]} is "
        f"{_DESCRIPTIONS[other_kind]}, so they cannot be compared.{advice}",
    )


def _require_time(node: Node) -> None:
    if not isinstance(node.value, str) or seconds_of(node.value) is None:
        problem = f"{node.text[:80]} is no date. Write '2024-01-31' or '2024-01-31 09:30:00'."
        raise ParseError(node.at, problem)
