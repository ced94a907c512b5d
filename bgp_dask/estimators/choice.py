"""Choosing the estimator for a spec, and running it."""

from ..data.dataset import Dataset
from ..data.formulas import warn_of_undefined_rows
from ..data.reads import Steps
from ..errors import InputError
from ..formula.encoding import require_distinct
from ..formula.spec import Spec
from .estimate import Estimate, RunRecord, Settings
from .glm.absorbed import absorbed_glm
from .glm.fit import glm
from .least_squares.absorbed import absorbed_least_squares
from .least_squares.fit import least_squares


def estimator_for(data: Dataset, spec: Spec, settings: Settings) -> Steps[Estimate]:
    """Return the estimator that fits this kind of model, ready to be run.

    An estimator may ask the dataset about its rows, but reads them only by yielding requests.
    """
    if spec.family.is_linear:
        estimator = absorbed_least_squares if spec.effects else least_squares
    else:
        estimator = absorbed_glm if spec.effects else glm
    return estimator(data, spec, settings)


def estimate_model(data: Dataset, spec: Spec, settings: Settings) -> tuple[Estimate, RunRecord]:
    """Fit a spec to a dataset, and give the warnings that every model shares."""
    estimate = data.run(estimator_for(data, spec, settings))
    require_whole_model(estimate, settings)
    check_finished(data, estimate)
    options = settings.options
    return estimate, RunRecord(options.accuracy, options.cov, settings.seed, data.passes)


def require_whole_model(estimate: Estimate, settings: Settings) -> None:
    """Refuse an estimate whose estimator ignored part of the model, as it would look sound."""
    spec, wants_sandwich = estimate.spec, bool(settings.sandwich_kind(estimate.spec))
    ignored = {
        "its family": not spec.family.is_linear and estimate.likelihood is None,
        "its absorbed effects": len(estimate.predictor.absorbed.effects) < len(spec.effects),
        "its kind of errors": wants_sandwich and estimate.solution.robust_errors is None,
    }
    if parts := [part for part, is_ignored in ignored.items() if is_ignored]:
        raise InputError(f"This method cannot fit the model with {parts[0]}. Choose another.")


def check_finished(data: Dataset, estimate: Estimate) -> None:
    """Warn of absent chunks and of undefined rows, and refuse terms that share a name."""
    data.warn_of_absent_chunks()
    warn_of_undefined_rows(estimate.dropped)
    require_distinct(estimate.spec.names)
