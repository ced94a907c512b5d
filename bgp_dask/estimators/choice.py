"""From a formula and its data to an estimate."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar, cast

from ..data.batch import FILTERED, NO_WEIGHT, NOT_FINITE, LongIds
from ..data.dataset import ModelRuns
from ..engine.runner import Runner
from ..errors import reworded, warn
from ..formula.binding import LEAST_SQUARES, bind
from ..formula.encoding import Encoding
from ..formula.spec import Model
from ..options import FamilyOptions, FormulaOptions, RegressOptions
from ..sources.columns import NUMBER, Column
from ..sources.csv.options import stated
from .estimate import Regression
from .glm.absorbed import by_absorbing_newton
from .glm.pooled import by_newton
from .least_squares.absorbed import by_absorbing
from .least_squares.base import Estimate
from .least_squares.pooled import by_least_squares

T = TypeVar("T")
_ROUTES = {
    (True, False): by_least_squares,
    (True, True): by_absorbing,
    (False, False): by_newton,
    (False, True): by_absorbing_newton,
}
"""By whether the model is linear, and whether it absorbs effects."""
_REMEDIES = {
    r"pass categorical=\[(['\"])(.*?)\1\]": r"write C(\2)",
    r"list it in categorical": "wrap it in C()",
    r"If it is an ID, leave it out with features": "If it is an ID, absorb it after |",
    r"(eave it out) with features": r"\1 of the formula",
    r"(Name the columns to use|Choose some) with features": r"\1 in the formula",
}
"""`lstsq`'s, as the user of a formula would put them."""


def in_formula_terms(message: str) -> str:
    for theirs, ours in _REMEDIES.items():
        message = re.sub(theirs, ours, message)
    return message


def estimate_formula(
    formula: object,
    data: object,
    reading: FormulaOptions,
    kind: FamilyOptions,
    options: RegressOptions,
    seed: int,
    runner: Runner,
) -> Estimate:
    def route(model: Model, runs: ModelRuns) -> Estimate:
        by = _ROUTES[model.family.is_linear, bool(model.effects)]
        return named(by(model, runs, options, seed), reading, options)

    return on_model(route, formula, data, reading, runner, kind=kind)


def on_model(
    route: Callable[[Model, ModelRuns], T],
    formula: object,
    data: object,
    reading: FormulaOptions,
    runner: Runner,
    numbered: bool = False,
    kind: FamilyOptions = LEAST_SQUARES,
) -> T:
    as_text: set[str] = set()
    with reworded(in_formula_terms):
        while True:
            model, table = bind(
                formula, data, reading, runner.compute, runner.remote, as_text, numbered, kind
            )
            try:
                return route(model, ModelRuns(table, reading, runner))
            except LongIds as error:  # read as text, they keep all their digits
                if error.args[1] in as_text:
                    raise
                as_text.add(error.args[1])


def named(found: Estimate, reading: FormulaOptions, options: RegressOptions) -> Estimate:
    regression = cast(Regression, found.regression)
    predictor = replace(regression.predictor, csv_options=stated(reading.csv_options))
    model, causes = predictor.model, found.causes
    dropped = {c: n for c, n in causes.items() if c not in (FILTERED, NO_WEIGHT)}
    if counts := [
        f"{n:,} where {cause}" for cause, n in sorted(dropped.items()) if cause.endswith(NOT_FINITE)
    ]:
        warn(f"Rows were dropped: {'; '.join(counts)}. To confirm that, leave them out with where.")
    features = tuple(Column(name, NUMBER, j) for j, name in enumerate(model.names))
    encoding = Encoding(features, (Column(model.response.text, NUMBER),), None, False, 0, True)
    encoding.require_distinct_names()
    return replace(
        found,
        encoding=encoding,
        options=options,
        n_dropped=sum(dropped.values()),
        causes=dict(sorted(dropped.items())),
        regression=replace(regression, predictor=predictor),
    )
