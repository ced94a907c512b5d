"""The elastic net on a Gram matrix, by Newton steps on the coefficients that are not zero.

Coordinate descent needs about as many sweeps as the Gram matrix's condition number. Here a step is
exact once the signs are right, and along a path they seldom change.
"""

import math

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ...arrays import Floats, Indices

_TOLERANCE = 1e-14
_MIN_DAMPING = 1e-13
"""Makes collinear columns solvable. It shortens steps, and does not move the optimum."""
_COLLINEAR = 1e-10
_MAX_ROUNDS = 1000
_MIN_ENTRANTS = 16
_TRIAL_POWERS = np.linspace(1, 0, 6)


class ActiveSet:
    """Minimises ½·bᵀ·gram·b − target·b + l1·|b| + ½·l2·b², each time from the last solution.

    The columns and the response have length 1, and there is a penalty for each column.
    """

    def __init__(self, gram: Floats, target: Floats) -> None:
        self._gram, self._target, self._factor = gram, target, _Factor(gram)
        self._active: Indices = np.empty(0, np.intp)
        self.coef = np.zeros(len(target))

    def solve(self, l1: Floats, l2: Floats) -> bool:
        """Whether the conditions for an optimum were met, to rounding."""
        coef = self.coef
        for _ in range(_MAX_ROUNDS):
            self._settle(l1, l2)
            pull = self._target - self._gram @ coef - l2 * coef
            excess = np.where(coef == 0, np.abs(pull) - l1, np.abs(pull - l1 * np.sign(coef)))
            tolerance = _TOLERANCE * (1 + np.abs(coef).sum())
            if excess.max(initial=0) <= tolerance:
                return True
            waiting = np.flatnonzero((coef == 0) & (excess > tolerance))
            waiting = waiting[np.argsort(-excess[waiting], kind="stable")]
            waiting = waiting[: max(_MIN_ENTRANTS, len(self._active))]
            for j in waiting:  # one at a time, so that each lowers the objective
                if (over := abs(pull[j]) - l1[j]) > tolerance:
                    coef[j] = math.copysign(over, pull[j]) / (1 + l2[j])
                    pull -= coef[j] * self._gram[j]
            self._active = np.concatenate([self._active, waiting[coef[waiting] != 0]])
        return False

    def collinear(self) -> Indices:
        """The active columns that earlier ones explain, so that the solution is not unique."""
        factor = self._factor
        weak = factor.order[factor.root.diagonal() ** 2 < _COLLINEAR + 10 * factor.damping]
        return weak[self.coef[weak] != 0]

    def _settle(self, l1: Floats, l2: Floats) -> None:
        """Moves to the best point that keeps the signs. Those that reach zero on the way leave."""
        coef, is_settled = self.coef, False
        while len(active := self._active) and not is_settled:
            now, signs = coef[active], np.sign(coef[active])
            pull = (self._target - self._gram @ coef - l2 * coef)[active] - l1[active] * signs
            step = lapack.dpotrs(self._factor.of(active, l2), pull)[0]
            crossing = ((now + step) * signs <= 0) & (l1[active] > 0)
            is_settled = not crossing.any()
            if not is_settled:  # stopping at the first zero is safe, but going on may shed many
                reach = np.divide(-now, step, out=np.full(len(now), np.inf), where=crossing)
                lengths = reach.min() ** _TRIAL_POWERS[:, None]
                lengths[0] = reach.min()
                moves = np.zeros((len(lengths), len(coef)))
                moves[:, active] = np.where(reach <= lengths, -now, lengths * step)
                curvature = (moves * (moves @ self._gram + l2 * moves)).sum(axis=1)
                step = moves[np.argmin(curvature / 2 - moves[:, active] @ pull), active]
            coef[active] = now + step
            self._active = active[coef[active] != 0]


def freedom_of(gram: Floats, l2: Floats) -> Floats:
    """Each active column's share of the effective number of parameters."""
    if not len(gram):
        return np.empty(0)
    factor = _Factor(gram)
    inverse = lapack.dtrtri(factor.of(np.arange(len(gram)), l2))[0]
    return np.asarray(1 - (l2 + factor.damping) * np.square(inverse).sum(axis=1))


class _Factor:
    """The Cholesky factor of some columns. It keeps the part before the first that changes."""

    def __init__(self, gram: Floats) -> None:
        self._gram, self._l2, self.damping = gram, np.empty(0), _MIN_DAMPING
        self.order: Indices = np.empty(0, np.intp)
        self.root: Floats = np.empty((0, 0))

    def of(self, order: Indices, l2: Floats) -> Floats:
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
            beside = solve_triangular(kept, products[:same], "T", check_finite=False)
            root[:same, same:], left = beside, left - beside.T @ beside
        root[same:, same:], failed = lapack.dpotrf(left)
        return None if failed else root
