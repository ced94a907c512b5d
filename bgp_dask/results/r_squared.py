"""R² of an `lstsq` fit on other rows that have targets, for the scikit-learn estimator."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..accumulators.prediction_errors import PredictionErrors
from ..arrays import Floats
from ..data.arguments import table_and_spec, with_kinds
from ..data.dataset import Dataset
from ..data.reads import read
from ..data.roles import assign_roles
from ..engine.choose_runner import open_runner
from ..errors import InputError
from ..estimators.estimate import Estimate
from ..options import DataOptions
from ..sources.registry import all_in_driver_memory
from .matching import features_in


def r_squared(estimate: Estimate, A: object, b: object, weights: object) -> Floats:
    """Return R² = 1 − Σw(y − ŷ)² / Σw(y − ȳ)² for each target y, in one read.

    w are the weights, ŷ the predictions and ȳ the weighted mean. As in scikit-learn, a constant
    target scores 1 if it is predicted exactly, and otherwise 0.
    """
    encoding, linear = estimate.spec.encoding, estimate.predictor
    runner = open_runner(None, None, all_in_driver_memory(A, b, weights))
    options = DataOptions(intercept=estimate.spec.intercept, weights=weights)
    roles = assign_roles(A, b, options, runner.compute, None, partial(features_in, encoding))
    roles = with_kinds(roles, runner)
    given = {column.name: column.position for column in roles.columns(roles.targets)}
    if not roles.targets or len(given) != len(encoding.targets):
        raise InputError(f"The fit has {len(encoding.targets)} targets, but y has {len(given)}.")
    if given.keys() == {column.name for column in encoding.targets}:  # they take the fit's order
        positions = dict.fromkeys(given[column.name] for column in encoding.targets)
        roles = replace(roles, targets=replace(roles.targets, positions=[*positions]))
    table, spec = table_and_spec(roles, options, encoding.drop_first)
    data = Dataset(table, runner)
    errors = PredictionErrors(spec, linear.shift, linear.slopes, linear.at_shift)
    _, _, total, residual = data.run(read(errors, is_last=True)).value
    data.warn_of_absent_chunks()
    return np.where(total > 0, 1 - residual / np.where(total > 0, total, 1), residual == 0)
