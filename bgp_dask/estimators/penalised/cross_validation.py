"""A cross-validated penalty path: one read for each fold's sums, and the rest on the driver."""

import functools
import operator
from dataclasses import dataclass, replace

import numpy as np

from ...accumulators.gram import columns_among
from ...arrays import Floats, Indices
from ...data.batch import require_no_overflow
from ...data.dataset import Dataset
from ...data.reads import Steps, read
from ...engine.blas import one_blas_thread
from ...engine.memory import require_driver_memory
from ...errors import InputError, warn
from ...formula.spec import Spec
from ...linalg.matrices import in_safe_range
from ...messages import setting
from ...options import PenaltyOptions
from ...sketching.admission import admit_on
from ...sketching.plans import Plan, exact_plan
from ...sources.columns import sorted_levels
from ...sources.names import some_names
from ..estimate import Estimate, LinearPredictor, Penalty, shape_of
from ..survey import check_levels, learn_from_data, spec_with_levels
from .fold_sums import FoldGrams
from .folds import RandomFolds
from .moments import FoldSums
from .paths import ElasticNet, PathSlopes, training_sums

_MIN_CLEARANCE = 1e3
"""Held-out errors that are not this many times their own rounding cannot choose a penalty."""


@dataclass(frozen=True, eq=False)
class PathEstimate:
    """The fits at every penalty, and their held-out errors. `Path` explains each field."""

    alphas: Floats
    coefs: Floats
    intercepts: Floats
    fold_errors: Floats
    fold_rows: dict[str, int]
    folds: int | str
    chosen: int
    """The index of the penalty with the least held-out error."""
    best: Estimate


def cross_validated_path(
    data: Dataset, spec: Spec, options: PenaltyOptions, seed: int
) -> Steps[PathEstimate]:
    """Fit every penalty to all the rows and to all but each fold, and choose the best."""
    if spec.effects:
        raise InputError(
            "A penalty path cannot absorb effects. Write each as a term, as in "
            f"C({spec.effects[0].parts[0].text}), whose dummies are then penalised too."
        )
    spec = yield from learn_from_data(data, spec, with_levels=spec.forms_dummies)
    _admitted(data, spec)  # refuses early what is too large even with no dummies
    random_folds = None if isinstance(options.folds, str) else RandomFolds(options.folds, seed)
    if random_folds:
        data.count()  # they go by the rows' numbers
    grams = FoldGrams(spec, random_folds, data.label)
    total = yield from read(replace(grams, room=data.require_memory(grams)), is_last=True)
    by_label, levels = total.value
    if not spec.levels:
        spec = spec_with_levels(spec, levels)
        check_levels(data, spec, levels)
    if not spec.n_features:
        raise InputError("Each category has only one level, so there is no term to penalise.")
    labels = sorted_levels(by_label)
    _require_folds(labels, options.folds, total.kept)
    folds, plan = [by_label[label] for label in labels], _admitted(data, spec)
    require_driver_memory(3 * spec.width, spec.width, "Use fewer folds, levels or columns")
    chosen = columns_among(spec, levels, folds[0].sums.dummy_places())

    report = data.runner.progress or (lambda *_: None)
    with one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):  # overflow is refused
        net = _elastic_net(functools.reduce(operator.add, folds), chosen, spec, options)
        alphas = _alphas(net, options, spec)
        slopes = net.path(alphas)
        errors, converged = np.empty((len(alphas), len(folds))), slopes.converged
        for i, others in enumerate(training_sums(folds)):
            report("solving", i, len(folds))
            own = _elastic_net(others, chosen, spec, options)
            trained = own.path(alphas)
            errors[:, i] = own.mean_squares(trained.values, folds[i].moments(chosen))
            converged &= trained.converged
        report("solving", len(folds), len(folds))
        at = int(require_no_overflow(errors).mean(axis=1).argmin())
        coef, alpha = slopes.values[at].copy(), float(alphas[at])
        solution = net.solution(alpha, coef, total.kept, converged)
    _warn_of(spec, replace(slopes, converged=converged), errors[at].mean(), net.rounding(coef))
    shift, at_shift = solution.columns.feature_shift, solution.columns.target_shift
    best = Estimate(
        spec=spec,
        solution=solution,
        predictor=LinearPredictor(shift, coef[:, None], at_shift),
        plan=plan,
        dropped=total.counts.dropped,
        spreads=net.lengths * np.sqrt(net.moments.weight),
        penalty=Penalty(alpha, options.l1_ratio, options.standardize),
    )
    rows = {label: each.rows for label, each in zip(labels, folds, strict=True)}
    intercepts = at_shift - slopes.values @ shift
    return PathEstimate(alphas, slopes.values, intercepts, errors, rows, options.folds, at, best)


def _admitted(data: Dataset, spec: Spec) -> Plan:
    plan = exact_plan(shape_of(data, spec), "Each fold's Gram matrix serves the whole path.")
    return admit_on(plan, data.runner)


def _require_folds(labels: tuple[str, ...], folds: int | str, rows: int) -> None:
    if isinstance(folds, str) and len(labels) < 2:
        raise InputError(
            setting("folds", folds)
            + f" is {labels[0]!r} in every kept row, so none can be held out. Name a "
            "column with several labels, or give a count."
        )
    if not isinstance(folds, str) and len(labels) < folds:
        raise InputError(
            f"The {rows:,} kept rows fell into only {len(labels)} of {folds} folds. Use fewer "
            "folds, or more rows."
        )


def _elastic_net(
    sums: FoldSums, chosen: Indices, spec: Spec, options: PenaltyOptions
) -> ElasticNet:
    """Return the elastic net of some folds' sums, or refuse sums that have lost their digits."""
    require_no_overflow(sums.sums.gram)
    net = ElasticNet(sums.moments(chosen), spec.intercept, options.l1_ratio, options.standardize)
    moments, names = net.moments, [*spec.names, spec.response.text]
    if moments.lost_to_rounding.any():
        name = names[moments.lost_to_rounding.argmax()]
        raise InputError(
            f"{name!r} varies only in rows of almost no weight, so rounding hides its variance. "
            "Leave those rows out with where, or leave the term out."
        )
    underflowed = (moments.covariance.diagonal() == 0) & (moments.offset != 0)
    if underflowed.any() or not in_safe_range(net.lengths):
        raise InputError("Some values are too large or too small to square. Rescale the columns.")
    return net


def _alphas(net: ElasticNet, options: PenaltyOptions, spec: Spec) -> Floats:
    alphas = net.default_alphas() if options.alphas is None else np.array(options.alphas)
    if alphas is None:
        raise InputError(
            f"No term varies with {spec.response.text} in the kept rows, so every slope is zero "
            "at any penalty. Check that the response and the terms are not constant."
        )
    return alphas


def _warn_of(spec: Spec, slopes: PathSlopes, least_error: float, rounding: float) -> None:
    if names := some_names([spec.names[j] for j in np.flatnonzero(slopes.collinear)]):
        warn(
            "These are collinear with other selected terms, so other coefficients would fit as "
            f"well: {names}. Drop redundant terms, or share the weight evenly with a smaller "
            "l1_ratio."
        )
    if not slopes.converged:
        warn(
            "Some fits on the path did not converge, so their coefficients and errors may be "
            "wrong. Drop nearly collinear terms, or use a smaller l1_ratio."
        )
    if least_error < _MIN_CLEARANCE * rounding:
        warn(
            "The terms explain the response so well that the least held-out errors are mostly "
            "rounding. Any of those alphas is as good as the chosen one."
        )
