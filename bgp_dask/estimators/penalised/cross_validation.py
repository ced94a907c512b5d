"""A cross-validated penalty path: one read for each fold's sums, and the rest on the driver."""

import functools
import operator
import re
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Indices
from ...data.dataset import ModelRuns
from ...data.design import Shape
from ...data.levels import LevelCounts
from ...data.rows import too_large
from ...engine.blas import one_blas_thread
from ...engine.memory import require_driver_memory
from ...engine.reduction import Partial
from ...engine.runner import Runner
from ...errors import InputError, reworded, warn
from ...formula.encoding import Encoding
from ...formula.spec import Model
from ...inference.scores import data_changed
from ...linalg.matrices import in_safe_range
from ...options import FitOptions, FormulaOptions, PenaltyOptions, RegressOptions, SizeOptions
from ...sketching.admission import admit
from ...sketching.plans import Plan
from ...sources.columns import sorted_levels
from ..choice import named, on_model
from ..estimate import Errors, LinearPredictor, Penalty, Regression
from ..least_squares.base import Estimate
from ..least_squares.choice import Traits, planned
from ..survey import learnt, with_found_levels
from .fold_sums import Folded, FoldGrams, Layout
from .folds import Dealt, Labelled
from .moments import FoldSums
from .paths import ElasticNet, Slopes, all_but_each

_FEWER = "Use fewer folds, levels or columns"
_REMEDIES = {
    r"^In cluster,": "In folds,",
    r"To cluster two ways, give a list of two names\.": "Put arithmetic in I().",
    r"Absorb or cluster by fewer levels, or use fewer columns": _FEWER,
    r"absorb it after \|": "leave it out of the formula",
    r"Absorb large categories after \|, as in \| a\^b": "Group the rare levels",
}
"""`regress`'s, as they apply to a path. Its fold labels are read as a cluster would be."""
_MIN_CLEARANCE = 1e3
_MAX_NAMES = 30


@dataclass(frozen=True, eq=False)
class PathEstimate:
    alphas: Floats
    coefs: Floats
    intercepts: Floats
    fold_errors: Floats
    """A row for each alpha."""
    fold_rows: dict[str, int]
    folds: int | str
    chosen: int
    best: Estimate


def estimate_path(
    formula: object,
    data: object,
    reading: FormulaOptions,
    options: PenaltyOptions,
    seed: int,
    runner: Runner,
) -> PathEstimate:
    def route(model: Model, runs: ModelRuns) -> PathEstimate:
        found = _by_folds(model, runs, options, seed)
        return replace(found, best=named(found.best, reading, RegressOptions(method="gram")))

    is_dealt = not isinstance(options.folds, str)
    if isinstance(options.folds, str):
        reading = replace(reading, cluster=options.folds)
    with reworded(_in_path_terms):
        return on_model(route, formula, data, reading, runner, numbered=is_dealt)


def _in_path_terms(message: str) -> str:
    for theirs, ours in _REMEDIES.items():
        message = re.sub(theirs, ours, message)
    return message


def _by_folds(model: Model, runs: ModelRuns, options: PenaltyOptions, seed: int) -> PathEstimate:
    if model.effects:
        raise InputError(
            "A penalty path cannot absorb effects. Write each as a term, as in "
            f"C({model.effects[0].parts[0].text}), whose dummies are then penalised too."
        )
    model, total, chosen = _summed(model, runs, options.folds, seed)
    labels = sorted_levels(total.value.folds)
    _require_folds(labels, options.folds, total.kept)
    folds = [total.value.folds[label] for label in labels]
    plan = _admitted(runs, model, len(model.names))
    require_driver_memory(3 * len(chosen), len(chosen), _FEWER)

    def net_of(sums: FoldSums) -> ElasticNet:
        return _net(sums, chosen, model, options)

    report = runs.runner.progress or (lambda *_: None)
    with one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):  # `_net` reports it
        net = net_of(functools.reduce(operator.add, folds))
        alphas = _alphas(net, options, model)
        slopes = net.path(alphas)
        errors, converged = np.empty((len(alphas), len(folds))), slopes.converged
        for i, others in enumerate(all_but_each(folds)):
            report("solving", i, len(folds))
            trained = (own := net_of(others)).path(alphas)
            errors[:, i] = own.mean_squares(trained.values, folds[i].moments(chosen))
            converged &= trained.converged
        report("solving", len(folds), len(folds))
        if not np.isfinite(errors).all():
            raise too_large()
        at = int(errors.mean(axis=1).argmin())
        coef, alpha = slopes.values[at].copy(), float(alphas[at])
        solution = net.solution(alpha, coef, total.kept, converged)
    _warn_of(model, replace(slopes, converged=converged), errors[at].mean(), net.rounding(coef))
    shift, at_shift = solution.columns.feature_shift, float(solution.columns.target_shift[0])
    regression = Regression(
        LinearPredictor(replace(model, clusters=()), shift, coef, at_shift),
        net.lengths * np.sqrt(net.moments.weight),
        Errors(),
        penalty=Penalty(alpha, options.l1_ratio, options.standardize),
    )
    best = Estimate(
        solution=solution,
        encoding=Encoding((), (), None, False, 0, True),
        single_target=True,
        n_dropped=0,
        options=FitOptions(),
        plan=plan,
        seed=seed,
        passes=runs.reads,
        compressed=np.empty((0, 0)),
        causes=total.causes,
        regression=regression,
    )
    rows = {label: each.rows for label, each in zip(labels, folds, strict=True)}
    intercepts = at_shift - slopes.values @ shift
    return PathEstimate(alphas, slopes.values, intercepts, errors, rows, options.folds, at, best)


def _summed(
    model: Model, runs: ModelRuns, folds: int | str, seed: int
) -> tuple[Model, Partial[Folded], Indices]:
    """The model with its levels, the sums, and where the model's columns are in them."""
    formed = {text for p in model.products if not model.is_lone_category(p) for text, _ in p}
    model = learnt(model, runs, with_levels=not formed.isdisjoint(model.categories))
    layout, runner = Layout(model), runs.runner
    _admitted(runs, model, layout.width - 2)  # refuses early what is too large with no dummies
    dealer = Labelled(model) if isinstance(folds, str) else Dealt(folds, seed)
    if isinstance(dealer, Dealt) and runs.table.rows is None:
        runs.table = runs.table.counted(runner.compute, runner.remote)
    blank = LevelCounts(runs.table.source.label, layout.categories)
    total = runs.run(FoldGrams(layout, dealer, blank), model, layout.width)
    counts = total.value.counts
    if not model.levels:
        model = with_found_levels(model, runs.table, counts)
    if any(set(model.levels[text]) != counts.levels[text].keys() for text in counts.names):
        raise data_changed()
    if not model.names:
        raise InputError("Each category has only one level, so there is no term to penalise.")
    return model, total, layout.chosen(model, counts)


def _admitted(runs: ModelRuns, model: Model, features: int) -> Plan:
    shape = Shape(runs.table.rows or 1, max(1, features), 1, model.intercept)
    plan = planned(shape, Traits(), SizeOptions(method="gram"), FitOptions())
    reason = "Each fold's Gram matrix serves the whole path."
    return admit(replace(plan, reason=reason), None, runs.runner)


def _require_folds(labels: tuple[str, ...], folds: int | str, rows: int) -> None:
    if isinstance(folds, str) and len(labels) < 2:
        raise InputError(
            f"folds={folds!r} is {labels[0]!r} in every kept row, so none can be held out. Name a "
            "column with several labels, or give a count."
        )
    if not isinstance(folds, str) and len(labels) < folds:
        raise InputError(
            f"The {rows:,} kept rows fell into only {len(labels)} of {folds} folds. Use fewer "
            "folds, or more rows."
        )


def _net(sums: FoldSums, chosen: Indices, model: Model, options: PenaltyOptions) -> ElasticNet:
    if not np.isfinite(sums.gram).all():
        raise too_large()
    net = ElasticNet(sums.moments(chosen), model.intercept, options.l1_ratio, options.standardize)
    moments, names = net.moments, [*model.names, model.response.text]
    for j in np.flatnonzero(moments.blurred)[:1]:
        raise InputError(
            f"{names[j]!r} varies only in rows of almost no weight, so rounding hides its "
            "variance. Leave those rows out with where, or leave the term out."
        )
    underflowed = (moments.covariance.diagonal() == 0) & (moments.offset != 0)
    if underflowed.any() or not in_safe_range(net.lengths):
        raise InputError("Some values are too large or too small to square. Rescale the columns.")
    return net


def _alphas(net: ElasticNet, options: PenaltyOptions, model: Model) -> Floats:
    alphas = net.usual_alphas() if options.alphas is None else np.array(options.alphas)
    if alphas is None:
        raise InputError(
            f"No term varies with {model.response.text} in the kept rows, so every slope is zero "
            "at any penalty. Check that the response and the terms are not constant."
        )
    return alphas


def _warn_of(model: Model, slopes: Slopes, least_error: float, rounding: float) -> None:
    if names := [repr(model.names[j]) for j in np.flatnonzero(slopes.collinear)]:
        more = len(names) - _MAX_NAMES
        warn(
            "These are collinear with other selected terms, so other coefficients would fit as "
            f"well: {', '.join(names[:_MAX_NAMES])}{f' and {more} more' * (more > 0)}. Drop "
            "redundant terms, or share the weight evenly with a smaller l1_ratio."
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
