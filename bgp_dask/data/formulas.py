"""The front door for a formula: from its text and its data to a dataset and a spec."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from ..engine.runner import Runner
from ..errors import NoSuchRows, warn, worded_for
from ..formula.binding import OptionText, ParsedFormula
from ..formula.families import Family
from ..formula.kinds import is_declared_category, require_known_functions
from ..formula.spec import Spec
from ..formula.tokens import ParseError, pointing_at_errors
from ..messages import setting
from ..options import FamilyOptions, FormulaOptions
from ..sources.base import RowHint
from ..sources.columns import CATEGORY
from ..sources.csv.options import storable_options
from ..sources.names import suggestion
from .batching import NOT_FINITE, LongIds
from .catalog import Catalog
from .dataset import Dataset
from .inputs import can_count_while_reading
from .keys import is_too_long
from .skipping import Filter, without_ruled_out
from .time_zones import warn_of_local_times

T = TypeVar("T")


def with_formula(
    fit: Callable[[Dataset, Spec], T],
    formula: object,
    data: object,
    options: FormulaOptions,
    model: FamilyOptions,
    runner: Runner,
    folds: int | str | None = None,
) -> T:
    """Open the data for a formula, and return what `fit` makes of the dataset and the spec.

    If a column of levels turns out to hold IDs too long for floats, it starts again, and reads that
    column as text. `folds` is a count of cross-validation folds, or the column that labels them.
    """
    as_text: set[str] = set()
    with worded_for("formula"):
        while True:
            opened = _opened(formula, data, options, model, runner, folds, as_text)
            try:
                return fit(*opened)
            except LongIds as error:
                if error.args[1] in as_text:
                    raise
                as_text.add(error.args[1])


def warn_of_undefined_rows(dropped: Mapping[str, int]) -> None:
    """Warn of rows that were dropped because an expression such as log(x) was not finite."""
    if counts := [f"{n:,} where {why}" for why, n in dropped.items() if why.endswith(NOT_FINITE)]:
        warn(f"Rows were dropped: {'; '.join(counts)}. To confirm that, leave them out with where.")


def _opened(
    formula: object,
    data: object,
    options: FormulaOptions,
    model: FamilyOptions,
    runner: Runner,
    folds: int | str | None,
    as_text: Collection[str],
) -> tuple[Dataset, Spec]:
    parsed = ParsedFormula(formula, options.where)
    family, where = Family.of(model.family, model.link, model.power), parsed.where
    # A count of folds goes by row numbers, so even files that the filter rules out are opened.
    skips_files = not isinstance(folds, int)
    catalog = Catalog(
        data, options, runner.compute, Filter(where) if where and skips_files else None
    )
    parsed.add("weights", options.weights, catalog.names)
    parsed.add("offset", model.offset, catalog.names)
    for each in dict.fromkeys(options.cluster or ()):
        parsed.add("cluster", each, catalog.names)
    parsed.add("folds", folds if isinstance(folds, str) else None, catalog.names)
    if parsed.formula.has_dot:
        taken = {*map(catalog.own_name, parsed.names_outside_dot())}
        parsed.expand_dot([name for name in catalog.usual_names() if name not in taken])

    option_texts = parsed.option_texts
    responses = [node.name for node in parsed.formula.response.columns()]
    hint = RowHint(targets=[catalog.own_name(name) or "" for name in responses])
    table = catalog.table(_kinds_asked(option_texts, catalog, as_text), hint)
    warn_of_local_times([node for each in option_texts for node in each.nodes], table)
    if not can_count_while_reading(table.inputs, runner):
        table = table.counted(runner)
    for source, stored in map(table.stored, responses):
        source.require_unrepeated(stored)

    kinds = {name: each.kind for name, each in table.variables.items()}
    blocks = {name: each.labels for name, each in table.variables.items() if each.labels}
    spec = parsed.spec(kinds, blocks, family)
    table = without_ruled_out(table, where) if where else table
    if where and table.rows == 0:
        condition = setting("where", options.where)
        raise NoSuchRows(
            f"No row of {catalog.label} meets " + condition + ", so there is nothing to fit."
        )
    spec = replace(spec, missing=options.missing, csv_options=storable_options(options.csv_options))
    return Dataset(table, runner, options.absent_chunks), spec


def _kinds_asked(
    option_texts: Sequence[OptionText], catalog: Catalog, as_text: Collection[str]
) -> dict[str, str]:
    """Return the kind to read each column as, which is "" for the kind that it is stored as.

    A column that is only ever wrapped in C() is read as levels, like one in `categorical`.
    """
    own_names: dict[str, str] = {}
    as_stored, as_levels = set[str](), {catalog.own_name(name) for name in as_text}
    for each in option_texts:
        with pointing_at_errors(each.option, each.text):
            for root in each.nodes:
                require_known_functions(root)
                for node in root.columns():
                    if (own := catalog.own_name(node.name)) is None:
                        hint = suggestion(catalog.names, node.name)
                        hint += " Put a text in quotes." * (each.option == "where")
                        raise ParseError(
                            node.at, f"{catalog.label} has no column {node.name!r}. {hint}"
                        )
                    own_names[node.name] = own
                    if not (is_declared_category(root) and root.args[0] is node):
                        as_stored.add(own)
                for node in root.walk():
                    if node.op in ("==", "!=", "in") and any(map(is_too_long, node.args)):
                        as_levels |= {own_names[a.name] for a in node.args if a.op == "name"}
    return {
        name: CATEGORY if own in as_levels or own not in as_stored else ""
        for name, own in own_names.items()
    }
