"""One factorisation and one rank decision, shared by the coefficients and all their errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import Floats, Indices, Mask
from ..errors import InputError
from .columns import Columns
from .matrices import EPS, norms, product, triangle_inverse, triangle_of
from .rank import independent_columns, null_vectors, rounding_noise


@dataclass(frozen=True, eq=False)
class Factor:
    columns: Columns
    kept: Indices
    """The unknowns whose columns are independent."""
    inverse: Floats
    """Of the kept columns' R factor: it whitens them."""
    column_norms: Floats
    """Of all the unknowns' columns, and then the targets."""
    null: Floats
    null_noise: Floats

    @property
    def rank(self) -> int:
        return len(self.kept)

    def shortest(self, basic: Floats) -> Floats:
        """The equivalent values of all the unknowns whose slopes have the least norm."""
        values = np.zeros((self.columns.unknowns, basic.shape[1]))
        values[self.kept] = basic
        if not self.null.size:
            return values
        first = self.columns.slopes.start
        kept, dropped = self.kept[first:], self._dropped
        involved = scipy.sparse.csr_array(self.null[kept] != 0)
        links = scipy.sparse.block_array([[None, involved], [involved.T, None]])
        # Unrelated groups of columns are treated apart, as their units may differ wildly.
        kept_groups, groups = np.split(connected_components(links)[1], [len(kept)])
        for group in np.intersect1d(kept_groups, groups):
            own, others = kept[kept_groups == group], dropped[groups == group]
            rows, vectors = np.r_[own, others], self.null[:, groups == group]
            if len(others) <= len(own):
                order, q, r, pivots = _graded_qr(vectors[rows])
                amounts = scipy.linalg.solve_triangular(r, q.T @ values[rows[order]])
                values -= vectors[:, pivots] @ amounts
            else:  # the space to stay in is smaller than the one to leave
                order, q, r, pivots = _graded_qr(np.vstack([np.eye(len(own)), -vectors[own].T]))
                values[rows[order]] = q @ scipy.linalg.solve_triangular(r, values[own[pivots]], "T")
                values[:first] += vectors[:first] @ values[others]
        return values

    def whitened(self, directions: Floats) -> Floats:
        """R⁻ᵀa for each combination a of the unknowns. Its length scales all of a's errors."""
        return product(self.inverse.T, directions[self.kept])

    @cached_property
    def whitened_coefficients(self) -> Floats:
        """For the intercept, if any, and each slope."""
        directions = np.zeros((self.rank, self.columns.unknowns))
        directions[:, self.kept] = self.inverse.T
        if self.columns.intercept:
            directions[:, 0] -= directions[:, 1:] @ self.columns.feature_shift
        return directions

    @cached_property
    def identified_coefficients(self) -> Mask:
        if not self.null.size:
            return np.ones(self.columns.unknowns, bool)
        return self.identified(self.columns.coefficient_directions())

    def identified(self, directions: Floats) -> Mask:
        """Whether each combination has the same value in every least-squares solution."""
        if not self.null.size:
            return np.ones(directions.shape[1], bool)
        doubt = np.outer(norms(self.whitened(directions)), self.null_noise)
        kept, dropped = directions[self.kept].T, directions[self._dropped].T
        doubt += 8 * EPS * (np.abs(kept) @ np.abs(self.null[self.kept]) + np.abs(dropped))
        return np.asarray((np.abs(kept @ self.null[self.kept] + dropped) <= doubt).all(axis=1))

    @property
    def _dropped(self) -> Indices:
        """The null vectors' rows for these unknowns are an identity matrix."""
        return np.setdiff1d(np.arange(self.columns.unknowns), self.kept)


def _graded_qr(matrix: Floats) -> tuple[Indices, Floats, Floats, Indices]:
    """The rows' order, Q, R and the pivots. Large rows go first, to keep small ones accurate."""
    order = np.argsort(-norms(matrix.T))
    q, r, pivots = scipy.linalg.qr(matrix[order], mode="economic", pivoting=True)
    return order, q, r, pivots


def factorise(
    triangle: Floats, columns: Columns, longest_sum: float
) -> tuple[Factor, Floats, Floats]:
    """The factor, the least-squares coefficients of its kept columns, and the residuals' norms.

    `triangle` is the R factor of all the columns, each entry of which summed `longest_sum` terms.
    """
    noise = rounding_noise(triangle, columns, longest_sum)
    kept = independent_columns(triangle, noise, columns)
    reduced = triangle
    if len(kept) < columns.unknowns:
        reduced = triangle_of(triangle[:, np.r_[kept, columns.unknowns : len(triangle)]])
    inverse = triangle_inverse(reduced[: len(kept), : len(kept)])
    if inverse is None:
        raise InputError("Some column's values are too small to divide by. Rescale the columns.")
    null = null_vectors(triangle, noise, kept, inverse, columns)
    factor = Factor(columns, kept, inverse, norms(triangle), null, norms(noise[:, None] * null))
    rank = len(kept)
    basic = scipy.linalg.solve_triangular(reduced[:rank, :rank], reduced[:rank, rank:])
    return factor, basic, norms(reduced[rank:, rank:])
