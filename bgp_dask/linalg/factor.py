"""The QR factor and the rank of a design, which its coefficients and all their errors share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import Floats, Indices, Mask
from ..errors import InputError
from .columns import ColumnOrder
from .matrices import EPS, norms, product, r_factor, triangle_inverse
from .rank import independent_columns, null_vectors, rounding_noise


@dataclass(frozen=True, eq=False)
class Factor:
    """The inverse R factor of a design's independent columns, and the design's null space."""

    columns: ColumnOrder
    kept: Indices
    """The positions of the unknowns whose columns are independent."""
    inverse: Floats
    """R⁻¹, where the kept columns are Q·R. Multiplying them by it makes them orthonormal."""
    column_norms: Floats
    """The lengths of all the unknowns' columns, and then of the targets."""
    null_space: Floats
    """A basis of the null space, with one column for each unknown that is not kept."""
    null_noise: Floats
    """For each null vector v, how long rounding alone could make A·v, where A is the design."""

    @classmethod
    def unfactored(cls, columns: ColumnOrder, column_norms: Floats) -> "Factor":
        """Return the stand-in for a design that was never factored, as in a lasso fit.

        It keeps every column, so the coefficients are reported just as they were found. Its
        `inverse` is zero, so it cannot give standard errors: the solution must bring its own.
        """
        p = columns.unknowns
        return cls(
            columns, np.arange(p), np.zeros((p, p)), column_norms, np.empty((p, 0)), np.empty(0)
        )

    @property
    def rank(self) -> int:
        return len(self.kept)

    def minimum_norm(self, kept_coefficients: Floats) -> Floats:
        """Return the solution for all the unknowns whose slopes have the least norm.

        `kept_coefficients` is the solution that uses only the kept columns. The two differ by null
        vectors, so they have the same fitted values.
        """
        values = np.zeros((self.columns.unknowns, kept_coefficients.shape[1]))
        values[self.kept] = kept_coefficients
        if not self.null_space.size:
            return values
        first = self.columns.slopes.start
        kept, dropped = self.kept[first:], self._dropped
        involved = scipy.sparse.csr_array(self.null_space[kept] != 0)
        links = scipy.sparse.block_array([[None, involved], [involved.T, None]])
        # Unrelated groups of columns are treated apart, as their units may differ wildly.
        kept_groups, groups = np.split(connected_components(links)[1], [len(kept)])
        for group in np.intersect1d(kept_groups, groups):
            own, others = kept[kept_groups == group], dropped[groups == group]
            rows, vectors = np.r_[own, others], self.null_space[:, groups == group]
            if len(others) <= len(own):  # subtract the projection onto the null space
                order, q, r, pivots = _graded_qr(vectors[rows])
                amounts = scipy.linalg.solve_triangular(r, q.T @ values[rows[order]])
                values -= vectors[:, pivots] @ amounts
            else:  # the row space is the smaller of the two, so project onto that
                order, q, r, pivots = _graded_qr(np.vstack([np.eye(len(own)), -vectors[own].T]))
                values[rows[order]] = q @ scipy.linalg.solve_triangular(r, values[own[pivots]], "T")
                values[:first] += vectors[:first] @ values[others]
        return values

    def whitened(self, directions: Floats) -> Floats:
        """Return R⁻ᵀa for each column a of `directions`, a linear combination of the unknowns.

        Every kind of error in that combination's estimate scales with the length of R⁻ᵀa.
        """
        return product(self.inverse.T, directions[self.kept])

    @cached_property
    def coefficient_map(self) -> Floats:
        """R⁻ᵀTᵀ, where T turns the unknowns into the user's coefficients by undoing the shift.

        It has a column for the intercept, if any, and for each slope. For the kept columns Z, its
        own Gram matrix is T(ZᵀZ)⁻¹Tᵀ, the coefficients' covariance for noise of variance 1.
        """
        directions = np.zeros((self.rank, self.columns.unknowns))
        directions[:, self.kept] = self.inverse.T
        if self.columns.intercept:
            directions[:, 0] -= directions[:, 1:] @ self.columns.feature_shift
        return directions

    @cached_property
    def identified_coefficients(self) -> Mask:
        """Whether the data determine the intercept, if any, and each slope."""
        if not self.null_space.size:
            return np.ones(self.columns.unknowns, bool)
        return self.identified(self.columns.coefficient_directions())

    def identified(self, directions: Floats) -> Mask:
        """Return whether each combination has the same value in every least-squares solution.

        It does if it is orthogonal to all the null vectors, to within rounding.
        """
        if not self.null_space.size:
            return np.ones(directions.shape[1], bool)
        tolerance = np.outer(norms(self.whitened(directions)), self.null_noise)
        kept, dropped = directions[self.kept].T, directions[self._dropped].T
        tolerance += 8 * EPS * (np.abs(kept) @ np.abs(self.null_space[self.kept]) + np.abs(dropped))
        return np.asarray(
            (np.abs(kept @ self.null_space[self.kept] + dropped) <= tolerance).all(axis=1)
        )

    @property
    def _dropped(self) -> Indices:
        """The unknowns that are not kept. Their rows of `null_space` form an identity matrix."""
        return np.setdiff1d(np.arange(self.columns.unknowns), self.kept)


def _graded_qr(matrix: Floats) -> tuple[Indices, Floats, Floats, Indices]:
    """Return the row order, Q, R and column pivots of a QR factorisation with sorted rows.

    Large rows go first, which keeps the small ones accurate.
    """
    order = np.argsort(-norms(matrix.T))
    q, r, pivots = scipy.linalg.qr(matrix[order], mode="economic", pivoting=True)
    return order, q, r, pivots


def factorise(
    triangle: Floats, columns: ColumnOrder, longest_sum: float
) -> tuple[Factor, Floats, Floats]:
    """Return a design's `Factor`, its kept columns' coefficients, and the residuals' norms.

    `triangle` is the R factor of [design, targets]. `longest_sum` is the most terms that were added
    one after another to make it, which sets how much rounding the rank decision allows for.
    """
    noise = rounding_noise(triangle, columns, longest_sum)
    kept = independent_columns(triangle, noise, columns)
    reduced = triangle
    if len(kept) < columns.unknowns:
        reduced = r_factor(triangle[:, np.r_[kept, columns.unknowns : len(triangle)]])
    inverse = triangle_inverse(reduced[: len(kept), : len(kept)])
    if inverse is None:
        raise InputError("Some column's values are too small to divide by. Rescale the columns.")
    null = null_vectors(triangle, noise, kept, inverse, columns)
    factor = Factor(columns, kept, inverse, norms(triangle), null, norms(noise[:, None] * null))
    rank = len(kept)
    kept_coefficients = scipy.linalg.solve_triangular(reduced[:rank, :rank], reduced[:rank, rank:])
    return factor, kept_coefficients, norms(reduced[rank:, rank:])
