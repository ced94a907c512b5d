"""Choosing the estimator for a spec, and running it."""

from collections.abc import Callable

from ..data.dataset import Dataset
from ..data.formulas import warn_of_undefined_rows
from ..data.reads import Steps
from ..formula.encoding import require_distinct
from ..formula.spec import Spec
from .estimate import Estimate, RunRecord, Settings
from .glm.absorbed import absorbed_glm
from .glm.fit import glm
from .least_squares.absorbed import absorbed_least_squares
from .least_squares.fit import least_squares

Estimator = Callable[[Dataset, Spec, Settings], Steps[Estimate]]
"""An estimator may ask the dataset about its rows, but reads them only by yielding requests."""


def estimator_for(spec: Spec) -> Estimator:
    """Return the estimator that fits this kind of model."""
    if spec.family.is_linear:
        return absorbed_least_squares if spec.effects else least_squares
    return absorbed_glm if spec.effects else glm


def estimate_model(data: Dataset, spec: Spec, settings: Settings) -> tuple[Estimate, RunRecord]:
    """Fit a spec to a dataset, and give the warnings that every model shares."""
    estimate = data.run(estimator_for(spec)(data, spec, settings))
    check_finished(data, estimate)
    options = settings.options
    return estimate, RunRecord(options.accuracy, options.cov, settings.seed, data.passes)


def check_finished(data: Dataset, estimate: Estimate) -> None:
    """Warn of absent chunks and of undefined rows, and refuse terms that share a name."""
    data.warn_of_absent_chunks()
    warn_of_undefined_rows(estimate.dropped)
    require_distinct(estimate.spec.names)
