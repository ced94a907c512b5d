"""Elastic-net paths fitted to the moments of some rows, and their errors on other rows."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ...arrays import Floats, Indices, Mask
from ...linalg.columns import ColumnOrder
from ...linalg.factor import Factor
from ...linalg.matrices import EPS
from ...linalg.sketch_error import IsotropicModel
from ...linalg.solution import Solution
from .active_set import ActiveSet, effective_parameters
from .moments import FoldSums, Moments

_ALPHAS, _LASSO_SPAN = 100, 1e-3
"""A default path has this many alphas. With an L1 penalty, the last is this share of the first."""
_MIN_L1_RATIO = 1e-3
"""Below this l1_ratio, the alpha that makes every slope zero is too large to start from."""
_RIDGE_ENDS = 1e3, 1e-6
"""A ridge path's ends, as multiples of the largest and smallest of the columns' mean squares."""
_DEPENDENT_PIVOT = 1e-12
"""A column with a smaller share of its squares left does not count towards the rank."""


@dataclass(frozen=True, eq=False)
class PathSlopes:
    """The slopes along a path of alphas, and whether the solver converged at all of them."""

    values: Floats
    """The slopes in the columns' own units, with a row for each alpha."""
    converged: bool
    collinear: Mask
    """The columns that were, at some alpha, selected along with others that explain them."""


@dataclass(frozen=True, eq=False)
class ElasticNet:
    """The elastic-net problem for rows with these `moments`.

    Over the slopes b, it minimises

        ½·mean squared residual + alpha·(l1_ratio·‖b‖₁ + ½·(1 − l1_ratio)·‖b‖²).

    With `standardize`, each slope in the penalty is multiplied by its column's standard deviation.
    """

    moments: Moments
    intercept: bool
    l1_ratio: float
    standardize: bool

    @cached_property
    def products(self) -> Floats:
        """The mean products of the features and the response, centred if there is an intercept."""
        return self.moments.products(self.intercept)

    @cached_property
    def lengths(self) -> Floats:
        """The square roots of the diagonal of `products`."""
        return np.sqrt(self.products.diagonal())

    @cached_property
    def _used(self) -> Indices:
        return np.flatnonzero(self.lengths[:-1])

    @cached_property
    def _response_length(self) -> float:
        return float(self.lengths[-1]) or 1.0

    @cached_property
    def _scaled(self) -> tuple[Floats, Floats]:
        """XᵀX and Xᵀy, with y and each of X's nonzero columns scaled to length 1."""
        used, lengths = self._used, self.lengths[self._used]
        gram = self.products[np.ix_(used, used)] / lengths / lengths[:, None]
        return gram, self.products[used, -1] / lengths / self._response_length

    @cached_property
    def _penalty_scales(self) -> Floats:
        """The factors by which the penalty multiplies the slopes of the scaled columns."""
        spreads = np.sqrt(self.moments.covariance.diagonal()[self._used]) * self.standardize
        return np.where(spreads > 0, spreads, 1.0) / self.lengths[self._used]

    def default_alphas(self) -> Floats | None:
        """Return the default alphas, largest first, or None if every slope is zero at any alpha."""
        target = np.abs(self._scaled[1])
        if target.max(initial=0) < 64 * EPS:
            return None
        if self.l1_ratio < _MIN_L1_RATIO:
            squares = self._penalty_scales**-2
            ends = _RIDGE_ENDS[0] * squares.max(), _RIDGE_ENDS[1] * squares.min()
            return np.geomspace(*ends, _ALPHAS)
        top = (target / self._penalty_scales).max() * self._response_length / self.l1_ratio
        return np.geomspace(top, top * _LASSO_SPAN, _ALPHAS)

    def path(self, alphas: Floats) -> PathSlopes:
        """Fit each alpha in turn, starting from the solution for the one before."""
        solver, used, converged = ActiveSet(*self._scaled), self._used, True
        values = np.zeros((len(alphas), len(self.lengths) - 1))
        collinear = np.zeros(values.shape[1], bool)
        for row, alpha in zip(values, alphas, strict=True):
            converged &= solver.solve(*self._penalties(alpha))
            row[used] = solver.coef * self._response_length / self.lengths[used]
            collinear[used[solver.collinear()]] = True
        return PathSlopes(values, converged, collinear)

    def mean_squares(self, slopes: Floats, rows: Moments) -> Floats:
        """Return the mean squared residual on `rows` for each row of `slopes`.

        The intercept is the one that goes with those slopes on this problem's own rows.
        """
        mix, own = np.column_stack([-slopes, np.ones(len(slopes))]), self.moments
        gaps = (rows.shift - own.shift) + (rows.offset - own.offset)
        bias = mix @ (gaps if self.intercept else rows.means)
        return np.asarray(np.maximum((mix @ rows.covariance * mix).sum(axis=1), 0) + bias**2)

    def rounding(self, slopes: Floats) -> float:
        """Return about how far rounding may move the mean squared residual of these slopes."""
        spreads = np.sqrt(self.moments.covariance.diagonal())
        return float(EPS * (np.abs(slopes) @ spreads[:-1] + spreads[-1]) ** 2)

    def solution(self, alpha: float, slopes: Floats, n_rows: int, converged: bool) -> Solution:
        """Return the slopes at one alpha as a `Solution`.

        Selection leaves no valid standard errors, so they are NaN, and no factor is computed.
        `whitened_gram` is diagonal, and holds each coefficient's effective degrees of freedom.
        """
        moments, ones, gram = self.moments, int(self.intercept), self._scaled[0]
        columns = ColumnOrder(len(slopes), 1, self.intercept, moments.means * ones)
        count, active = columns.unknowns, np.flatnonzero(slopes[self._used])
        freedom = np.r_[[1.0] * ones, np.zeros(len(slopes))]
        freedom[ones + self._used[active]] = effective_parameters(
            gram[np.ix_(active, active)], self._penalties(alpha)[1][active]
        )
        norms = np.sqrt(moments.weight) * np.r_[[1.0] * ones, self.lengths]
        return Solution(
            factor=Factor.unfactored(columns, norms),
            kept_coefficients=np.r_[[0.0] * ones, slopes][:, None],
            n_rows=n_rows,
            rank=ones + (int(lapack.dpstrf(gram, _DEPENDENT_PIVOT)[2]) if len(gram) else 0),
            ridge=0.0,
            whitened_gram=np.diag(freedom),
            residual_norms=np.sqrt(moments.weight * self.mean_squares(slopes[None], moments)),
            total_norms=norms[-1:],
            error_model=IsotropicModel(np.zeros(1)),
            eps=0.0,
            sketch_rows=None,
            robust_errors=np.full((count, 1), np.nan),
            converged=converged,
        )

    def _penalties(self, alpha: float) -> tuple[Floats, Floats]:
        """Return each scaled column's L1 and L2 penalty, as `ActiveSet.solve` takes them."""
        l1, l2 = alpha * self.l1_ratio / self._response_length, alpha * (1 - self.l1_ratio)
        with np.errstate(over="ignore"):  # any that is this large holds its slope at zero
            scales = self._penalty_scales
            return np.minimum(l1 * scales, 2.0), np.minimum(l2 * scales**2, 1e300)


def training_sums(folds: Sequence[FoldSums]) -> Iterator[FoldSums]:
    """Yield, for each fold in turn, the sum of all the other folds.

    Each is added up afresh, as taking a fold off the total would leave its rounding errors behind.
    """
    later, earlier = [*itertools.accumulate(folds[:0:-1])], folds[0]
    yield later.pop()
    for fold in folds[1:-1]:
        yield earlier + later.pop()
        earlier = earlier + fold
    yield earlier
