"""The inner solver of a GLM with no absorbed effects, which reads a gradient and a Hessian."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ...arrays import Floats
from ...data.reads import Steps, Total, read
from ...linalg.columns import ColumnOrder
from ...linalg.least_squares import MAX_SUMMED_ROWS, solve_triangle
from ...linalg.matrices import cholesky_if_well_conditioned, product
from ...linalg.products import Products
from ...linalg.solution import Solution
from ...linalg.steps import SHARE_OF_STD_ERROR, bonferroni_quantile
from .derivatives import Derivatives, DerivativeSums
from .design import Design
from .deviance import DevianceSums
from .diagnostics import require_variation
from .families import DISTRIBUTIONS
from .hessians import FactoredHessian, GramHessian
from .irls import SAFE_MOVE, NewtonStep, Optimum
from .likelihood import SaturatedLikelihood
from .waves import FirstRead

_MAX_GRADIENT_READS = 5
"""If a sketched Hessian needs more steps than this, an exact one is cheaper."""


@dataclass(frozen=True, eq=False)
class Curvature:
    """The sums that a step came from, and the factors of their Hessians."""

    total: Total[DerivativeSums]
    roots: dict[str, Floats]
    """An R factor of the Hessian, for each kind of information."""
    sketch_rows: int | None = None
    """The size of the sketch that the Hessian came from, if it is not exact."""
    sketch_error: float = 0.0
    """The error that a sketched Hessian leaves in each whitened direction."""


class PlainSolver:
    """Finds each Newton step from one read, which sums the gradient and the Hessian.

    If the Hessian proves too badly conditioned, that step is read again, to sum its R factor.
    """

    def __init__(self, design: Design, ridge: float, reported: str) -> None:
        """`reported` is the information that the errors come from. Steps use the observed one."""
        self.design, self._ridge, self._reported = design, ridge, reported
        spec = design.spec
        self._columns = ColumnOrder(spec.n_features, 1, spec.intercept, np.r_[design.shift, 0.0])
        self._penalties = ridge * (np.arange(design.n_unknowns) >= spec.intercept)
        self.outcomes: SaturatedLikelihood | None = None
        """What the first read of all the rows found of the outcomes."""
        self.by_qr = False
        """Whether the next read sums the Hessian as an R factor, which loses no digits."""

    def penalty(self, theta: Floats) -> float | None:
        return float(self._penalties @ theta**2) if self._ridge else None

    def step_at(
        self, theta: Floats, move: Floats, fractions: tuple[float, ...]
    ) -> Steps[tuple[DevianceSums, NewtonStep[Curvature] | None]]:
        kinds = tuple(dict.fromkeys(("observed", self._reported)))
        design = replace(self.design, with_codes=not self.by_qr)
        hessian = FactoredHessian if self.by_qr else GramHessian
        wanted = Derivatives(design, theta, move, fractions, kinds, hessian, with_max_sizes=True)
        total = yield from self._read(wanted)
        sums = total.value
        if not np.isfinite(np.r_[sums.gradient, sums.deviance.deviances[-1]]).all():
            return sums.deviance, None
        cholesky = {kind: _safe_cholesky(h, sums.max_sizes) for kind, h in sums.hessians.items()}
        was_by_qr = self.by_qr
        self.by_qr = any(root is None for root in cholesky.values())
        if self.by_qr and not was_by_qr:  # this read lost too many digits, so read again by QR
            return (yield from self.step_at(theta, move, fractions))
        roots = {
            kind: each.matrix if was_by_qr else cast(Floats, cholesky[kind])
            for kind, each in sums.hessians.items()
        }
        if not all(np.isfinite(root).all() for root in roots.values()):
            return sums.deviance, None
        factored = self.factor_hessian(roots["observed"], total.kept)
        return sums.deviance, self._step(Curvature(total, roots), theta, factored)

    def learn_from_waves(self, first: FirstRead) -> None:
        """Learn from the read in waves what the solver's own first read would have found."""
        self._note_outcomes(first.deviance)
        self.by_qr = cholesky_if_well_conditioned(first.hessian) is None

    def by_gradients(self, first: FirstRead) -> Steps[Optimum[Curvature] | None]:
        """Reach statistical accuracy with the waves' sketched Hessian, reading only gradients.

        Return None if the steps do not shrink as they should.
        """
        root = cholesky_if_well_conditioned(first.hessian)
        if root is None or not root.diagonal().all():
            return None
        theta, move, gain = first.theta, None, math.inf
        roots = {"observed": root, "expected": root}
        factored = self.factor_hessian(root, first.deviance.rows)
        for _ in range(_MAX_GRADIENT_READS):
            total = yield from self._read(Derivatives(self.design, theta, move, information=()))
            sums, step = total.value.deviance, self._step(Curvature(total, roots), theta, factored)
            if step is None or not step.gain < gain / 4 or sums.longest_move > 5 * SAFE_MOVE:
                break
            # Twice what a fresh sketch would leave, as this one also shaped the step.
            error = 2 * math.sqrt(1.25 * step.gain / first.sketch_rows)
            worst = bonferroni_quantile(len(theta))
            allowed = SHARE_OF_STD_ERROR * math.sqrt(step.dispersion) / worst
            if move is not None and sums.longest_move < SAFE_MOVE / 2 and error <= allowed:
                details = Curvature(total, roots, round(first.sketch_rows), error)
                return Optimum(theta + step.change, sums, replace(step, details=details), True)
            theta, move, gain = theta + step.change, step.change, step.gain
        return None

    def factor_hessian(self, root: Floats, rows: int) -> Solution:
        """Return the rank and the factor of H + λI, for the Hessian H = rootᵀ·root and ridge λ.

        They come as the least-squares solution for a response of zeros, so that a GLM judges
        collinear columns by the same rule. Its coefficients are all zero.
        """
        triangle, summed = np.pad(root, (0, 1)), min(rows, MAX_SUMMED_ROWS)
        return solve_triangle(triangle, self._columns, rows, summed, self._ridge)

    def _read(self, wanted: Derivatives) -> Steps[Total[DerivativeSums]]:
        total = yield from read(replace(wanted, with_outcomes=not self.outcomes))
        self._note_outcomes(total.value.deviance)
        return total

    def _note_outcomes(self, sums: DevianceSums) -> None:
        if sums.outcomes:
            self.outcomes = sums.outcomes
            require_variation(sums.outcomes, self.design.spec)

    def _step(
        self, found: Curvature, theta: Floats, factored: Solution
    ) -> NewtonStep[Curvature] | None:
        """Return (H + λI)⁻¹(gradient − λθ), which is zero for a column that depends on others."""
        sums, factor, change = found.total.value, factored.factor, np.zeros(len(theta))
        whitened = factor.inverse.T @ (sums.gradient - self._penalties * theta)[factor.kept]
        change[factor.kept] = factor.inverse @ whitened
        if not np.isfinite(change).all():
            return None
        dispersion = 1.0
        if DISTRIBUTIONS[self.design.spec.family.name].has_dispersion:
            dispersion = sums.deviance.pearson / factored.residual_df
        max_move = self.design.max_move(change, sums.max_sizes)
        return NewtonStep(change, float(whitened @ whitened), max_move, dispersion, found)


def _safe_cholesky(hessian: Products, max_sizes: Floats) -> Floats | None:
    """Return a Hessian's Cholesky factor, or None if that loses too many digits or underflows."""
    matrix = hessian.matrix
    gram = product(matrix.T, matrix) if hessian.by_qr else matrix
    has_underflowed = ((gram.diagonal() == 0) & (max_sizes > 0)).any()
    return None if has_underflowed else cholesky_if_well_conditioned(gram)
