"""Making a spec from a formula, the options that are expressions, and the columns' kinds."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from ..errors import InputError
from ..messages import setting
from ..sources.columns import BOOLEAN, CATEGORY, NUMBER, TIMESTAMP
from .families import Family
from .kinds import (
    MATRIX,
    baseline_of,
    is_declared_category,
    kind_of,
    require_kind,
    require_known_functions,
)
from .spec import Spec, TermFactor
from .syntax import Node, parse_expression
from .terms import Formula, Grouping, full_rank_coding, parse_column, parse_formula, parse_grouping
from .tokens import ParseError, pointing_at_errors
from .transforms import Spline, is_transform, transform_of

Blocks = Mapping[str, tuple[str, ...]]
"""The labels of the elements of each column that holds several numbers in a row."""
_FORMULA = "the formula"
_GROUPINGS = {
    "cluster": "To cluster two ways, give a list of two names.",
    "folds": "Put arithmetic in I().",
}
"""The options that group rows, each with its advice for a text that is not a grouping."""


class OptionText(NamedTuple):
    """A text that the user wrote, the option that it was given for, and its expressions."""

    option: str
    text: str
    nodes: tuple[Node, ...]


class ParsedFormula:
    """A formula and its options, parsed and checked as far as is possible without the data."""

    def __init__(self, text: object, where: str | None) -> None:
        if not isinstance(text, str):
            raise InputError(
                f'The formula comes first, as in "y ~ x"; got a {type(text).__name__}.'
            )
        self._text = text
        self._dot: tuple[str, ...] = ()
        self._options: list[OptionText] = []
        with pointing_at_errors(_FORMULA, text):
            self.formula = parse_formula(text)
            for node in _nodes(self.formula):
                require_known_functions(node)
        self.where: Node | None = None
        if where is not None:
            with pointing_at_errors("where", where):
                self.where = parse_expression(where)
                require_known_functions(self.where)
                _require_no_transform(self.where)
            self._options.append(OptionText("where", where, (self.where,)))

    def add(self, option: str, text: str | None, names: Sequence[str]) -> None:
        """Parse the weights, the offset, a cluster or the folds, given the data's column names."""
        if text is None:
            return
        with pointing_at_errors(option, text):
            if option in _GROUPINGS:
                nodes = parse_grouping(text, names, _GROUPINGS[option]).parts
            else:
                nodes = (parse_column(text, names),)
                _require_no_transform(nodes[0])
        self._options.append(OptionText(option, text, nodes))

    def names_outside_dot(self) -> set[str]:
        """Return the columns that have another role, so that . does not stand for them."""
        beside = (node for each in self._options if each.option != "where" for node in each.nodes)
        used = [self.formula.response, *_parts(self.formula.effects), *beside]
        return {each.name for node in used for each in node.columns()}

    def expand_dot(self, names: Sequence[str]) -> None:
        """Let . in the formula stand for these columns."""
        self._dot = tuple(names)
        with pointing_at_errors(_FORMULA, self._text):
            self.formula = parse_formula(self._text, names)

    @property
    def option_texts(self) -> list[OptionText]:
        """The formula and then each option, with their expressions."""
        return [OptionText(_FORMULA, self._text, (*_nodes(self.formula),)), *self._options]

    def spec(self, kinds: Mapping[str, str], blocks: Blocks, family: Family) -> Spec:
        """Check every expression against the columns' kinds, and return the spec."""
        formula = self.formula
        given: dict[str, list[tuple[Node, ...]]] = {}
        with pointing_at_errors(_FORMULA, self._text):
            factors = _checked_factors(formula, kinds, blocks, family)
        for option, text, nodes in self._options:
            given.setdefault(option, []).append(nodes)
            with pointing_at_errors(option, text):
                for node in nodes:
                    if option in _GROUPINGS:
                        _check_key(node, kinds)
                    elif option == "where":
                        require_kind(node, kinds, BOOLEAN)
                    else:
                        require_kind(node, kinds, NUMBER, BOOLEAN)
        has_constant = formula.intercept or bool(formula.effects)
        products = full_rank_coding(
            formula.terms, has_constant, lambda text: _spans_constant(factors[text])
        )
        return Spec(
            outcomes=(formula.response,),
            intercept=formula.intercept and not formula.effects,
            factors=factors,
            products=tuple(products),
            kinds=kinds,
            blocks=blocks,
            effects=formula.effects,
            clusters=tuple(map(Grouping, given.get("cluster", ()))),
            folds=Grouping(given["folds"][0]) if "folds" in given else None,
            where=self.where,
            weights=given["weights"][0][0] if "weights" in given else None,
            offset=given["offset"][0][0] if "offset" in given else None,
            family=family,
            formula=self._text,
            texts=tuple((each.option, each.text) for each in self._options),
            dot=self._dot,
        )


def _parts(groupings: Collection[Grouping]) -> list[Node]:
    return [part for grouping in groupings for part in grouping.parts]


def _distinct_factors(formula: Formula) -> Collection[Node]:
    return {node.text: node for term in formula.terms for node in term}.values()


def _nodes(formula: Formula) -> Iterator[Node]:
    # The factors come first, so that the first of several arrays is a feature.
    yield from _distinct_factors(formula)
    yield from (formula.response, *_parts(formula.effects))


def _checked_factors(
    formula: Formula, kinds: Mapping[str, str], blocks: Blocks, family: Family
) -> dict[str, TermFactor]:
    response = formula.response
    if not response.columns():
        raise ParseError(response.at, "the response must use a column.")
    if family.name == "binomial":
        kind_of_key(response, kinds)  # only to check it, as it may be text or C(y)
    elif kind_of(response, kinds) == CATEGORY:
        remedy = "If it has two labels, pass " + setting("family", "binomial") + "."
        raise ParseError(response.at, f"the response {response.text[:80]} is text. " + remedy)
    else:
        require_kind(response, kinds, NUMBER, BOOLEAN, TIMESTAMP)
    for part in _parts(formula.effects):
        _check_key(part, kinds)
    factors = {}
    for node in _distinct_factors(formula):
        if node.text == response.text:
            raise ParseError(
                node.at, f"{node.text} is also the response. Take it out of the terms."
            )
        if node.text == "Intercept" and formula.intercept:
            raise ParseError(
                node.at, "the intercept has that name too. Write I(Intercept), or add - 1."
            )
        if is_declared_category(node):
            factors[node.text] = TermFactor(
                node,
                kind_of_key(node, kinds),
                is_category=True,
                is_declared=True,
                baseline=baseline_of(node),
            )
            continue
        kind = kind_of(node, kinds)
        labels = blocks.get(node.name, ()) if node.op == "name" else ()
        if kind == MATRIX:
            labels = transform_of(node).labels
        factors[node.text] = TermFactor(node, kind, is_category=kind == CATEGORY, labels=labels)
    if not formula.terms and not formula.effects:
        raise ParseError(response.at, "there is no term to fit, besides any intercept. Add one.")
    return factors


def kind_of_key(node: Node, kinds: Mapping[str, str]) -> str:
    """Return the kind of an expression whose values group the rows. For C(x), it is x's kind."""
    if is_declared_category(node):
        if not node.args:
            raise ParseError(node.at, "C takes a column.")
        baseline_of(node)  # only to check the other arguments
        node = node.args[0]
    return require_kind(node, kinds, NUMBER, BOOLEAN, TIMESTAMP, CATEGORY)


def _check_key(node: Node, kinds: Mapping[str, str]) -> None:
    kind_of_key(node, kinds)
    _require_no_transform(node)


def _require_no_transform(root: Node) -> None:
    if node := next(filter(is_transform, root.walk()), None):
        raise ParseError(
            node.at, f"{node.name} learns from the kept rows, so it belongs in a term."
        )


def _spans_constant(factor: TermFactor) -> bool:
    """Return whether a factor's columns add up to a constant."""
    transform = transform_of(factor.node) if is_transform(factor.node) else None
    return factor.is_category or (isinstance(transform, Spline) and transform.include_intercept)
