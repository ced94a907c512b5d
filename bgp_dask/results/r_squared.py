"""Scoring a fit on rows that have targets."""

from dataclasses import replace

import numpy as np

from ..accumulators.findings import require_rows, warn_of_absent_chunks
from ..accumulators.score import Score
from ..arrays import Floats
from ..data.design import Design
from ..data.opening import checked_rows
from ..data.roles import assign_roles
from ..data.survey import count_rows
from ..engine.connecting import open_runner
from ..engine.passes import run_pass
from ..engine.runner import Runner
from ..errors import InputError
from ..formula.encoding import Encoding
from ..linalg.solution import Solution
from ..options import DataOptions
from ..sources.registry import all_in_driver_memory
from .prediction import Predictor, coefficients


def r_squared(
    encoding: Encoding, solution: Solution, A: object, b: object, weights: object
) -> Floats:
    """Of each target, as scikit-learn defines it."""
    design, runner = _opened(encoding, solution, A, b, weights)
    total = run_pass(Score(*coefficients(solution)), design, runner)
    require_rows(total, design, runner)
    warn_of_absent_chunks(design, total)
    _, _, spread, left = total.value
    return np.where(spread > 0, 1 - left / np.where(spread > 0, spread, 1), left == 0)


def _opened(
    encoding: Encoding, solution: Solution, A: object, b: object, weights: object
) -> tuple[Design, Runner]:
    """With the fit's features, levels and order of targets."""
    runner = open_runner(None, None, all_in_driver_memory(A, b, weights))
    options = DataOptions(intercept=solution.columns.intercept, weights=weights)
    roles = assign_roles(A, b, options, runner.compute, None, Predictor(encoding).features_in)
    inputs = [
        count_rows(each, None, runner.compute, runner.remote, roles.inputs[i + 1 :])[0]
        for i, each in enumerate(roles.inputs)
    ]
    span = checked_rows([each.source for each in inputs])
    roles = replace(roles, inputs=tuple(e.shipped() if runner.remote else e for e in inputs))
    roles.require_numbers()
    given = {column.name: column.position for column in roles.columns(roles.targets)}
    if not roles.targets or len(given) != len(encoding.targets):
        raise InputError(f"The fit has {len(encoding.targets)} targets, but y has {len(given)}.")
    if given.keys() == {column.name for column in encoding.targets}:
        positions = dict.fromkeys(given[column.name] for column in encoding.targets)
        roles = replace(roles, targets=replace(roles.targets, positions=[*positions]))
    return Design.of(roles, options, span, encoding.drop_first), runner
