"""One factorisation and one rank decision, shared by the coefficients and all their errors."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from ..errors import InputError
from .columns import Columns
from .linalg import EPS, Floats, norms, product, triangle_inverse, triangle_of
from .rank import Indices, independent_columns, null_vectors, rounding_noise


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
        slopes = self.columns.slopes
        involved = self.null[slopes] != 0
        # Unrelated groups of columns are treated apart, as their units may differ wildly.
        count, groups = connected_components(involved.T.astype(np.float32) @ involved)
        for group in range(count):
            vectors = self.null[:, groups == group]
            rows = np.flatnonzero(involved[:, groups == group].any(axis=1)) + slopes.start
            rows = rows[np.argsort(-norms(vectors[rows].T))]  # keeps QR accurate on small rows
            q, r, pivots = scipy.linalg.qr(vectors[rows], mode="economic", pivoting=True)
            values -= vectors[:, pivots] @ scipy.linalg.solve_triangular(r, q.T @ values[rows])
        return values

    def whitened(self, directions: Floats) -> Floats:
        """R⁻ᵀa for each combination a of the unknowns. Its length scales all of a's errors."""
        return product(self.inverse.T, directions[self.kept])

    def identified(self, directions: Floats) -> NDArray[np.bool_]:
        """Whether each combination has the same value in every least-squares solution."""
        if not self.null.size:
            return np.ones(directions.shape[1], bool)
        doubt = np.outer(norms(self.whitened(directions)), self.null_noise)
        doubt += 8 * EPS * np.abs(directions).T @ np.abs(self.null)
        return np.asarray((np.abs(directions.T @ self.null) <= doubt).all(axis=1))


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
