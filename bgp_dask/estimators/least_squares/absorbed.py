"""Absorbed effects in two reads: sums by level, and then the columns with the effects taken off."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ...absorb.graph import Link, links_of, surviving_levels
from ...absorb.normal import project
from ...absorb.sums import EffectSums, LevelSums
from ...absorb.within import identified_columns, solve_within
from ...arrays import Floats, Indices, Mask
from ...data.dataset import ModelRuns
from ...data.design import Shape
from ...data.keys import sorting, taken
from ...data.rows import too_large
from ...engine.memory import available_memory
from ...errors import InputError, warn
from ...formula.spec import Model
from ...inference.covariances import require_no_underflow, with_sandwich
from ...inference.scores import Absorbed, Scores, ScoreSums, data_changed
from ...linalg.matrices import EPS, norms
from ...linalg.products import MAX_GRAM_CONDITION, Products, condition_of
from ...linalg.solution import Solution
from ...options import RegressOptions
from ...report.layout import size_text
from ...sketching.admission import admit
from ...sketching.plans import Plan
from ..estimate import Connection, Errors, FixedEffect, LinearPredictor, Regression
from ..plans import estimate_of, exact_plan
from ..survey import learnt
from .base import Estimate

_COLLINEAR = 1e-9
"""A column that keeps a smaller share of its length is taken to be explained."""
FIRST_COLLINEAR = 1e-6
"""The same after the first read, whose Gram matrix comes from a subtraction."""
_SETTLED = 1e-8
"""Scores are summed again if the residuals then move by more than this share."""
_MAX_READS = 4
_DRIVER_COPIES = 4


@dataclass(frozen=True, eq=False)
class Demeaning:
    """What the first read has shown."""

    effects: list[Absorbed]
    orders: list[Indices]
    """For each effect, its surviving levels in order."""
    links: list[Link]
    shift: Floats
    gram: Floats
    """Of [X, y, 1] about the shift."""
    within: Floats
    """The Gram matrix of what the effects leave of [X, y]."""
    converged: bool

    def noise(self, share: float) -> Floats:
        """For each column of X, the length that rounding or an inexact Γ could leave of it."""
        lengths = np.sqrt(self.gram.diagonal())
        return np.asarray(share * lengths[:-2] + 4 * EPS * np.abs(self.shift[:-1]) * lengths[-1])


def by_absorbing(model: Model, runs: ModelRuns, options: RegressOptions, seed: int) -> Estimate:
    model = learnt(model, runs, with_levels=True)
    width, ridge = len(model.names), options.ridge
    admit(_plan(runs, width), None, runs.runner)
    first = runs.run(EffectSums(model, bool(model.weights)), model, width + 2)
    rows, causes = first.kept, first.causes
    demeaning = demeaning_of(model, first.value, runs.options.singletons == "drop")
    del first

    root = Products(demeaning.within, False).root()
    kept = identified_columns(root[:, :-1], demeaning.noise(FIRST_COLLINEAR), bool(ridge))
    slopes = solve_within(root, kept, rows, ridge).unknowns[:, 0]
    by_qr = not kept.all() or condition_of(root[:, :-1]) > MAX_GRAM_CONDITION
    sandwich = bool(model.clusters) or options.cov != "classical"
    for _ in range(_MAX_READS):
        each = Scores(model, demeaning.shift, slopes, demeaning.effects, sandwich, by_qr)
        total = runs.run(each, model, width + 1)
        sums = total.value
        _require_same_rows(demeaning, sums, total.kept == rows)
        root = sums.within.root().copy()
        residuals = root[:, -1].copy()
        root[:, -1] += root[:, :-1] @ slopes
        kept = identified_columns(root[:, :-1], demeaning.noise(_COLLINEAR), bool(ridge))
        solution = solve_within(root, kept, sums.rows, ridge)
        moved = np.linalg.norm(root[:, :-1] @ (solution.unknowns[:, 0] - slopes))
        slopes = solution.unknowns[:, 0]
        rounding = 1e3 * EPS * (norms(root[:, :-1]) @ np.abs(slopes))
        is_settled = moved <= max(_SETTLED * np.linalg.norm(residuals), rounding) or not sandwich
        if not by_qr and condition_of(root[:, :-1]) > 2 * MAX_GRAM_CONDITION:
            by_qr = True
        elif is_settled:
            break

    levels = [*map(len, demeaning.orders)]
    within = float(solution.r_squared[0])
    weight, y, squares = sums.moments
    solution = replace(
        solution,
        absorbed=sum(levels) - len(levels) + 1,
        total_norms=np.sqrt([max(0.0, squares - y * y / weight)]),
        converged=demeaning.converged and bool(is_settled),
    )
    warn_of_losses(model, solution, root, demeaning.noise(_COLLINEAR))
    errors = Errors()
    if sandwich:
        solution, errors = with_sandwich(solution, model, sums, options.cov, levels)
    predictor = predictor_of(model, demeaning, slopes)
    regression = Regression(predictor, norms(root), errors, rows - sums.rows, within)
    return estimate_of(solution, regression, _plan(runs, width), runs, options, seed, causes)


def _plan(runs: ModelRuns, width: int) -> Plan:
    shape = Shape(runs.table.rows or 1, width, 1, False)
    return exact_plan(shape, "Absorbed effects need the exact Hessian.")


def demeaning_of(model: Model, sums: LevelSums, drop_singletons: bool) -> Demeaning:
    """Singletons stay in DᵀD. Each is fitted exactly, so it changes no other level's Γ."""
    if not np.isfinite(sums.gram).all():
        raise too_large()
    # A Gram matrix may have underflowed to zero already, which plain sums have not.
    require_no_underflow(np.sqrt(sums.gram.diagonal()) + np.abs(sums.gram[-1]))
    _require_memory(model, sums)
    matrices = {pair: sums.pairs.pop(pair).matrices(sums.shape(pair)) for pair in [*sums.pairs]}
    alive: list[Mask] = [np.ones(len(index), bool) for index in sums.indexes]
    if drop_singletons:
        counts = {pair: each[0] for pair, each in matrices.items()}
        alive = surviving_levels([table[:, -1] for table in sums.by_level], counts)
    if not alive[0].any():
        raise InputError(
            "Every row is a singleton, which the absorbed effects fit exactly, so nothing is left "
            "to estimate from. Absorb something coarser."
        )
    pairs = {pair: each[-1] for pair, each in matrices.items()}
    links, pinned = links_of(pairs, len(alive)), [np.zeros_like(each) for each in alive]
    orders = [sorting(index.levels()) for index in sums.indexes]
    orders = [order[own[order]] for order, own in zip(orders, alive, strict=True)]
    for link in links:  # the first level of each set is its reference
        order = np.r_[orders[link.later], np.flatnonzero(~alive[link.later])]
        pinned[link.later][order[np.unique(link.later_sets[order], return_index=True)[1]]] = True
    by_level, lengths = [t[:, :-2] for t in sums.by_level], np.sqrt(sums.gram.diagonal()[:-1])
    found = project([t[:, -2] for t in sums.by_level], pairs, by_level, pinned, lengths)
    explained = sum(a.T @ b for a, b in zip(by_level, found.by_effect, strict=True))
    effects = [
        Absorbed(index, np.ascontiguousarray(own), None if survives.all() else survives)
        for index, own, survives in zip(sums.indexes, found.by_effect, alive, strict=True)
    ]
    shift, within = cast(Floats, sums.shift)[:-1], sums.gram[:-1, :-1] - explained
    return Demeaning(effects, orders, links, shift, sums.gram, within, found.converged)


def _require_memory(model: Model, sums: LevelSums) -> None:
    if (needed := _DRIVER_COPIES * sums.__sizeof__()) > (free := available_memory()):
        named = zip(sums.indexes, model.effects, strict=True)
        sizes = ", ".join(f"{len(index):,} levels of {effect.name}" for index, effect in named)
        raise InputError(
            f"Solving for {sizes} needs about {size_text(needed)} of memory on this machine, "
            f"which has {size_text(free)} free. Absorb fewer levels, or use fewer columns."
        )


def _require_same_rows(demeaning: Demeaning, sums: ScoreSums, same_count: bool) -> None:
    if not np.isfinite(sums.within.matrix).all():
        raise too_large()
    gram = demeaning.gram
    slack = 1e-8 * np.sqrt(gram.diagonal()[:-1] * gram[-1, -1])
    if not same_count or (np.abs(sums.totals - gram[-1, :-1]) > slack).any():
        raise data_changed()


def warn_of_losses(model: Model, solution: Solution, root: Floats, noise: Floats) -> None:
    absorbed = norms(root[:, :-1]) <= noise
    causes = {
        "the absorbed effects": absorbed,
        "the absorbed effects and earlier terms": ~solution.factor.identified_coefficients
        & ~absorbed,
    }
    for cause, columns in causes.items():
        if names := [repr(model.names[j]) for j in np.flatnonzero(columns)]:
            shown = ", ".join(names[:30]) + f" and {len(names) - 30} more" * (len(names) > 30)
            warn(f"These are collinear with {cause}, so their coefficients are NaN: {shown}.")
    if not solution.converged:
        warn(
            "The absorbed effects did not converge, so the last digits may be wrong. The levels "
            "are barely connected, or the weights differ hugely."
        )


def predictor_of(model: Model, demeaning: Demeaning, slopes: Floats) -> LinearPredictor:
    orders = demeaning.orders
    effects = [
        FixedEffect(
            [taken(values, order) for values in effect.index.levels()],
            (effect.projection @ np.r_[-slopes, 1.0])[order],
        )
        for effect, order in zip(demeaning.effects, orders, strict=True)
    ]
    connections = [
        Connection((a, b), (ours[orders[a]], theirs[orders[b]]))
        for a, b, ours, theirs in demeaning.links
        if theirs.any()
    ]
    shift, at_shift = demeaning.shift[:-1], float(demeaning.shift[-1])
    return LinearPredictor(model, shift, slopes, at_shift, (*effects,), (*connections,))
