"""An active-set solver for the elastic net, which takes Newton steps on a Gram matrix.

Coordinate descent needs about as many sweeps as the Gram matrix's condition number. Here a step is
exact once the signs are right, and along a path they seldom change.
"""

import math

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ...arrays import Floats, Indices

_TOLERANCE = 1e-14
"""The optimality conditions must hold to this, times 1 + ‖b‖₁. Much less would chase rounding."""
_MIN_DAMPING = 1e-13
"""A ridge that lets collinear columns be factored. It shortens steps, but moves no optimum."""
_COLLINEAR_PIVOT = 1e-10
"""A column whose squared Cholesky pivot is smaller counts as explained by earlier ones."""
_MAX_ROUNDS = 1000
"""A solve that has let columns in this many times stops, and reports that it did not converge."""
_MIN_ENTRANTS = 16
"""A round admits up to this many columns, or as many as are active if that is more.

Admitting more takes fewer rounds, but more of them have to leave again.
"""
_TRIAL_POWERS = np.linspace(1, 0, 6)
"""If a step first takes a coefficient to zero at length t, t to each of these powers is tried."""


class ActiveSet:
    """A solver that minimises ½·bᵀ·gram·b − target·b + Σ l1ⱼ·|bⱼ| + ½·Σ l2ⱼ·bⱼ² over b.

    `gram` is XᵀX and `target` is Xᵀy, where y and X's columns have length 1. `coef` holds b, and
    each solve starts from the last one's. The active columns are those where b is not zero.
    """

    def __init__(self, gram: Floats, target: Floats) -> None:
        self._gram, self._target, self._factor = gram, target, _IncrementalCholesky(gram)
        self._active: Indices = np.empty(0, np.intp)
        self.coef = np.zeros(len(target))

    def solve(self, l1: Floats, l2: Floats) -> bool:
        """Update `coef` for these penalties, and return whether it is optimal to rounding."""
        coef = self.coef
        for _ in range(_MAX_ROUNDS):
            self._minimise_over_active(l1, l2)
            descent = self._target - self._gram @ coef - l2 * coef
            excess = np.where(coef == 0, np.abs(descent) - l1, np.abs(descent - l1 * np.sign(coef)))
            tolerance = _TOLERANCE * (1 + np.abs(coef).sum())
            if excess.max(initial=0) <= tolerance:
                return True
            entering = np.flatnonzero((coef == 0) & (excess > tolerance))
            entering = entering[np.argsort(-excess[entering], kind="stable")]
            entering = entering[: max(_MIN_ENTRANTS, len(self._active))]
            for j in entering:  # one at a time, so that each lowers the objective
                if (over := abs(descent[j]) - l1[j]) > tolerance:
                    coef[j] = math.copysign(over, descent[j]) / (1 + l2[j])
                    descent -= coef[j] * self._gram[j]
            self._active = np.concatenate([self._active, entering[coef[entering] != 0]])
        return False

    def collinear(self) -> Indices:
        """Return the active columns that earlier ones explain, so that b is not unique."""
        factor = self._factor
        weak = factor.order[factor.root.diagonal() ** 2 < _COLLINEAR_PIVOT + 10 * factor.damping]
        return weak[self.coef[weak] != 0]

    def _minimise_over_active(self, l1: Floats, l2: Floats) -> None:
        """Minimise with the active coefficients' signs fixed. Any that reach zero leave."""
        coef, is_settled = self.coef, False
        while len(active := self._active) and not is_settled:
            now, signs = coef[active], np.sign(coef[active])
            descent = (self._target - self._gram @ coef - l2 * coef)[active] - l1[active] * signs
            step = lapack.dpotrs(self._factor.of(active, l2), descent)[0]
            crossing = ((now + step) * signs <= 0) & (l1[active] > 0)
            is_settled = not crossing.any()
            if not is_settled:  # stopping at the first zero is safe, but going on may shed many
                reach = np.divide(-now, step, out=np.full(len(now), np.inf), where=crossing)
                lengths = reach.min() ** _TRIAL_POWERS[:, None]
                lengths[0] = reach.min()
                moves = np.zeros((len(lengths), len(coef)))
                moves[:, active] = np.where(reach <= lengths, -now, lengths * step)
                curvature = (moves * (moves @ self._gram + l2 * moves)).sum(axis=1)
                step = moves[np.argmin(curvature / 2 - moves[:, active] @ descent), active]
            coef[active] = now + step
            self._active = active[coef[active] != 0]


def effective_parameters(gram: Floats, l2: Floats) -> Floats:
    """Return each active column's share of the effective number of parameters.

    The shares are the diagonal of (gram + diag(l2))⁻¹·gram.
    """
    if not len(gram):
        return np.empty(0)
    factor = _IncrementalCholesky(gram)
    inverse = lapack.dtrtri(factor.of(np.arange(len(gram)), l2))[0]
    return np.asarray(1 - (l2 + factor.damping) * np.square(inverse).sum(axis=1))


class _IncrementalCholesky:
    """The Cholesky factor of gram + diag(l2) for a changing list of columns."""

    def __init__(self, gram: Floats) -> None:
        self._gram, self._l2, self.damping = gram, np.empty(0), _MIN_DAMPING
        self.order: Indices = np.empty(0, np.intp)
        self.root: Floats = np.empty((0, 0))

    def of(self, order: Indices, l2: Floats) -> Floats:
        """Return the factor for the columns `order`, reusing the part before the first change."""
        same = min(len(order), len(self.order)) if np.array_equal(l2, self._l2) else 0
        same = int(np.append(order[:same] != self.order[:same], True).argmax())
        if not same == len(order) == len(self.order):
            while (root := self._extended(same, order, l2)) is None:
                same, self.damping = 0, 10 * self.damping
            self.root, self.order, self._l2 = root, order, l2
        return self.root

    def _extended(self, same: int, order: Indices, l2: Floats) -> Floats | None:
        root, new = np.zeros((len(order),) * 2, order="F"), order[same:]
        root[:same, :same] = kept = self.root[:same, :same]
        if not len(new):
            return root
        products = self._gram[new].take(order, axis=1).T
        left = products[same:]
        left[np.diag_indices(len(new))] += l2[new] + self.damping
        if same:
            coupling = solve_triangular(kept, products[:same], "T", check_finite=False)
            root[:same, same:], left = coupling, left - coupling.T @ coupling
        root[same:, same:], failed = lapack.dpotrf(left)
        return None if failed else root
