"""From the texts that a user wrote and the data that they passed, to a model and its table."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

from ..data.catalog import Catalog
from ..data.keys import is_too_long
from ..data.skipping import Filter, without_ruled_out
from ..data.table import Table
from ..data.time_zones import warn_of_local_times
from ..errors import InputError, NoSuchRows
from ..estimators.glm.families import Family
from ..options import FamilyOptions, FormulaOptions
from ..sources.base import RowHint
from ..sources.columns import BOOLEAN, CATEGORY, NUMBER, TIMESTAMP
from ..sources.dask import Compute
from ..sources.names import suggestion
from .kinds import (
    SEVERAL,
    baseline_of,
    is_declared_category,
    kind_of,
    require,
    require_known_functions,
)
from .spec import Factor, Model
from .syntax import Node, parse_expression
from .terms import Formula, Grouping, full_rank, parse_column, parse_formula, parse_grouping
from .tokens import Fault, located
from .transforms import Spline, is_transform, transform_of

_FORMULA = "the formula"
LEAST_SQUARES = FamilyOptions()


@dataclass(frozen=True)
class _Written:
    """An option's text, and the expressions in it."""

    what: str
    text: str
    nodes: list[Node]


def bind(
    text: object,
    data: object,
    options: FormulaOptions,
    compute: Compute,
    remote: bool,
    as_text: Collection[str] = (),
    numbered: bool = False,
    kind: FamilyOptions = LEAST_SQUARES,
) -> tuple[Model, Table]:
    """Reads no rows unless they must be counted first. `as_text` are IDs too long for floats.

    For rows that are `numbered` as in the source, even files that the filter rules out are opened.
    """
    if not isinstance(text, str):
        raise InputError(f'The formula comes first, as in "y ~ x"; got a {type(text).__name__}.')
    with located(_FORMULA, text):
        formula, where = parse_formula(text), None
        for node in _nodes(formula):
            require_known_functions(node)
    written, family = list[_Written](), Family.of(kind.family, kind.link, kind.power)
    if options.where is not None:
        with located("where", options.where):
            require_known_functions(where := parse_expression(options.where))
            _require_nothing_learnt(where)
    catalog = Catalog(data, options, compute, Filter(where) if where and not numbered else None)
    beside, clusters = dict[str, Node](), []
    for what, own in (("weights", options.weights), ("offset", kind.offset)):
        if own is not None:
            with located(what, own):
                beside[what] = parse_column(own, catalog.names)
                _require_nothing_learnt(beside[what])
            written.append(_Written(what, own, [beside[what]]))
    for each in dict.fromkeys(options.cluster or ()):
        with located("cluster", each):
            clusters.append(parse_grouping(each, catalog.names))
        written.append(_Written("cluster", each, [*clusters[-1].parts]))
    dot: tuple[str, ...] = ()
    if formula.has_dot:
        used = [formula.response, *_parts(formula.effects), *(n for w in written for n in w.nodes)]
        taken = {catalog.own_name(each.name) for node in used for each in node.columns()}
        dot = tuple(name for name in catalog.usual_names() if name not in taken)
        with located(_FORMULA, text):
            formula = parse_formula(text, dot)
    written.insert(0, _Written(_FORMULA, text, [*_nodes(formula)]))
    written += [_Written("where", str(options.where), [where])] if where else []

    responses = [catalog.own_name(each.name) or "" for each in formula.response.columns()]
    table = catalog.table(_kinds_asked(written, catalog, as_text), RowHint(targets=responses))
    warn_of_local_times([node for each in written for node in each.nodes], table)
    table = _ready(table, compute, remote)
    for name in formula.response.columns():
        source, stored = table.stored(name.name)
        source.require_unrepeated(stored)

    kinds = {name: each.kind for name, each in table.variables.items()}
    blocks = {name: each.labels for name, each in table.variables.items() if each.labels}
    model = _model(text, formula, kinds, blocks, family)
    for own_text in written[1:]:
        with located(own_text.what, own_text.text):
            for node in own_text.nodes:
                if own_text.what == "cluster":
                    _check_key(node, kinds)
                else:
                    require(node, kinds, *([BOOLEAN] if node is where else [NUMBER, BOOLEAN]))
    texts = tuple((each.what, each.text) for each in written[1:])
    model = replace(
        model,
        clusters=tuple(clusters),
        where=where,
        weights=beside.get("weights"),
        offset=beside.get("offset"),
        texts=texts,
        dot=dot,
    )
    table = without_ruled_out(table, where) if where else table
    if table.rows == 0:
        raise NoSuchRows(
            f"No row of {catalog.label} meets where={options.where!r}, so there is nothing to fit."
            if where
            else f"{catalog.label} has no rows, so there is nothing to fit."
        )
    return model, table.shipped() if remote else table


def parsed_again(
    text: str,
    dot: tuple[str, ...],
    texts: Sequence[tuple[str, str]],
    kinds: dict[str, str],
    blocks: dict[str, tuple[str, ...]],
    family: Family,
) -> Model:
    """The model that `bind` made of these, without its data."""
    with located(_FORMULA, text):
        formula = parse_formula(text, dot)
        for node in _nodes(formula):
            require_known_functions(node)
    nodes, clusters = {}, []
    for what, own in texts:
        with located(what, own):
            if what == "cluster":
                clusters.append(parse_grouping(own, [*kinds]))
            else:
                nodes[what] = (
                    parse_expression(own) if what == "where" else parse_column(own, [*kinds])
                )
    model = _model(text, formula, kinds, blocks, family)
    return replace(model, clusters=tuple(clusters), texts=tuple(texts), dot=dot, **nodes)  # type: ignore[arg-type]


def _model(
    text: str,
    formula: Formula,
    kinds: dict[str, str],
    blocks: dict[str, tuple[str, ...]],
    family: Family,
) -> Model:
    with located(_FORMULA, text):
        factors = _checked_factors(formula, kinds, blocks, family)
    has_constant = formula.intercept or bool(formula.effects)
    return Model(
        formula=text,
        response=formula.response,
        intercept=formula.intercept and not formula.effects,
        factors=factors,
        products=tuple(full_rank(formula.terms, has_constant, lambda t: _spans_one(factors[t]))),
        effects=formula.effects,
        clusters=(),
        where=None,
        weights=None,
        kinds=kinds,
        blocks=blocks,
        family=family,
    )


def _ready(table: Table, compute: Compute, remote: bool) -> Table:
    """Counted, unless the first pass can do that as it reads."""
    parts = table.source.sources
    can_wait = (
        len(table.inputs) == 1
        and all(each.kind for each in table.variables.values())
        and all(part.rows is None and not (remote and part.in_driver_memory) for part in parts)
    )
    return table if can_wait else table.counted(compute, remote)


def _parts(groupings: Collection[Grouping]) -> list[Node]:
    return [part for grouping in groupings for part in grouping.parts]


def _nodes(formula: Formula) -> Iterator[Node]:
    """The factors come first, so that the first of several arrays is a feature."""
    yield from {node.text: node for term in formula.terms for node in term}.values()
    yield from (formula.response, *_parts(formula.effects))


def _kinds_asked(
    written: list[_Written], catalog: Catalog, as_text: Collection[str]
) -> dict[str, str]:
    """A column that is only ever wrapped in C() is read as levels, like `categorical`."""
    own_names: dict[str, str] = {}
    as_stored, as_levels = set[str](), {catalog.own_name(name) for name in as_text}
    for each in written:
        with located(each.what, each.text):
            for root in each.nodes:
                require_known_functions(root)
                for node in root.columns():
                    if (own := catalog.own_name(node.name)) is None:
                        hint = suggestion(catalog.names, node.name)
                        hint += " Put a text in quotes." * (each.what == "where")
                        raise Fault(node.at, f"{catalog.label} has no column {node.name!r}. {hint}")
                    own_names[node.name] = own
                    if not (is_declared_category(root) and root.args[0] is node):
                        as_stored.add(own)
                for node in root.walk():
                    if node.op in ("==", "!=", "in") and any(map(is_too_long, node.args)):
                        as_levels |= {own_names[a.name] for a in node.args if a.op == "name"}
    return {
        name: CATEGORY * (own in as_levels or own not in as_stored)
        for name, own in own_names.items()
    }


def _checked_factors(
    formula: Formula, kinds: dict[str, str], blocks: dict[str, tuple[str, ...]], family: Family
) -> dict[str, Factor]:
    response = formula.response
    if not response.columns():
        raise Fault(response.at, "the response must use a column.")
    if family.name == "binomial":
        _kind_of_levels(response, kinds)
    elif kind_of(response, kinds) == CATEGORY:
        remedy = 'If it has two labels, pass family="binomial".'
        raise Fault(response.at, f"the response {response.text[:80]} is text. {remedy}")
    else:
        require(response, kinds, NUMBER, BOOLEAN, TIMESTAMP)
    for part in _parts(formula.effects):
        _check_key(part, kinds)
    factors = {}
    for node in {node.text: node for term in formula.terms for node in term}.values():
        if node.text == response.text:
            raise Fault(node.at, f"{node.text} is also the response. Take it out of the terms.")
        if node.text == "Intercept" and formula.intercept:
            raise Fault(node.at, "the intercept has that name too. Write I(Intercept), or add - 1.")
        if is_declared_category(node):
            factors[node.text] = Factor(node, _kind_of_levels(node, kinds), True, baseline_of(node))
            continue
        kind = kind_of(node, kinds)
        labels = blocks.get(node.name, ()) if node.op == "name" else ()
        if kind == SEVERAL:
            labels = transform_of(node).labels
        factors[node.text] = Factor(node, kind, kind == CATEGORY, None, labels)
    if not formula.terms and not formula.effects:
        raise Fault(response.at, "there is no term to fit, besides any intercept. Add one.")
    return factors


def _kind_of_levels(node: Node, kinds: dict[str, str]) -> str:
    if is_declared_category(node):
        if not node.args:
            raise Fault(node.at, "C takes a column.")
        baseline_of(node)
        node = node.args[0]
    return require(node, kinds, NUMBER, BOOLEAN, TIMESTAMP, CATEGORY)


def kind_of_key(node: Node, model: Model) -> str:
    return _kind_of_levels(node, cast(dict[str, str], model.kinds))


def _check_key(node: Node, kinds: dict[str, str]) -> None:
    _kind_of_levels(node, kinds)
    _require_nothing_learnt(node)


def _require_nothing_learnt(root: Node) -> None:
    for node in filter(is_transform, root.walk()):
        raise Fault(node.at, f"{node.name} learns from the kept rows, so it belongs in a term.")


def _spans_one(factor: Factor) -> bool:
    """Whether its columns add up to a constant."""
    transform = transform_of(factor.node) if is_transform(factor.node) else None
    return factor.is_category or (isinstance(transform, Spline) and transform.whole)
