"""The cross-products ZᵀZ of some columns Z, in forms that can be summed over batches of rows."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..arrays import Codes, Floats
from ..errors import InputError
from .matrices import norms, r_factor

MAX_GRAM_CONDITION = 3e3
"""Up to this condition number, a Gram matrix leaves standard errors about eight digits."""
_QR_ROWS = 2**12
"""LAPACK factors about this many rows at once fastest."""
_MIN_LENGTH = 1e-60
"""A shorter column is refused, as the fourth powers of its values would be near underflow."""


@dataclass(eq=False)
class Products:
    """ZᵀZ, kept either as that matrix or as the R factor of Z."""

    matrix: Floats
    by_qr: bool
    """Whether it is an R factor, which is slower to keep than a Gram matrix but loses no digits."""

    @classmethod
    def blank(cls, width: int, by_qr: bool) -> "Products":
        """Return the products of no rows."""
        return cls(np.zeros((width, width)), by_qr and width > 0)

    def add(self, rows: Floats) -> None:
        """Add more rows of Z."""
        if not self.by_qr:
            self.matrix += rows.T @ rows
            return
        step = max(_QR_ROWS, 4 * len(self.matrix))
        for top in range(0, len(rows), step):
            self.matrix = r_factor(np.vstack([self.matrix, rows[top : top + step]]))

    def __add__(self, other: "Products") -> "Products":
        if self.by_qr:
            return Products(r_factor(np.vstack([self.matrix, other.matrix])), True)
        return Products(self.matrix + other.matrix, False)

    def root(self) -> Floats:
        """Return a square R for which RᵀR = ZᵀZ."""
        if self.by_qr or not self.matrix.size:
            return self.matrix
        lengths = np.sqrt(self.matrix.diagonal().clip(0))
        unit = np.where(lengths > 0, lengths, np.inf)
        factor, pivots, rank, _ = lapack.dpstrf(self.matrix / unit / unit[:, None], 0.0)
        root = np.zeros_like(self.matrix)
        root[:rank, pivots - 1] = np.triu(factor[:rank])
        return root * lengths


@dataclass(frozen=True, eq=False)
class GramSums:
    """ZᵀWZ for Z = [numbers, 1] and weights W, and the products with some categories' dummies D.

    The dummies are never formed, so the cost hardly depends on the number of levels.
    """

    gram: Floats
    by_level: list[Floats]
    """DᵀWZ for each category. Its last column is the weight of each level."""
    pairs: dict[tuple[int, int], Floats]
    """For two categories, the weight of each pair of their levels."""

    def __add__(self, other: "GramSums") -> "GramSums":
        by_level = [a + b for a, b in zip(self.by_level, other.by_level, strict=True)]
        pairs = {pair: table + other.pairs[pair] for pair, table in self.pairs.items()}
        return GramSums(self.gram + other.gram, by_level, pairs)

    def shifted(self, step: Floats) -> "GramSums":
        """Return the sums that Z + step would have. The step is 0 for the ones."""
        gram = self.gram + np.outer(self.gram[:, -1], step)
        gram += np.outer(step, gram[-1])
        return GramSums(gram, [t + np.outer(t[:, -1], step) for t in self.by_level], self.pairs)

    def recoded(self, codes: Sequence[Codes], sizes: Sequence[int]) -> "GramSums":
        """Return the same sums with each category's levels at these codes among `sizes` levels."""
        by_level = [np.zeros((size, len(self.gram))) for size in sizes]
        for table, own, at in zip(by_level, self.by_level, codes, strict=True):
            table[at] = own
        pairs = {(a, b): np.zeros((sizes[a], sizes[b])) for a, b in self.pairs}
        for (a, b), table in pairs.items():
            table[np.ix_(codes[a], codes[b])] = self.pairs[a, b]
        return GramSums(self.gram, by_level, pairs)

    def dummy_places(self) -> list[slice]:
        """Return the columns that each category has in `with_dummies`.

        The category with the most levels comes first, as its dummies are orthogonal.
        """
        width, sizes = len(self.gram), [*map(len, self.by_level)]
        order = sorted(range(len(sizes)), key=lambda j: -sizes[j])
        edges = itertools.accumulate((sizes[j] for j in order), initial=width)
        starts = dict(zip(order, edges, strict=False))
        return [slice(starts[j], starts[j] + size) for j, size in enumerate(sizes)]

    def with_dummies(self) -> tuple[Floats, list[slice]]:
        """Return the Gram matrix of Z and every level's dummy, and the `dummy_places` in it."""
        width, at = len(self.gram), self.dummy_places()
        gram = np.zeros((width + sum(map(len, self.by_level)),) * 2)
        gram[:width, :width] = self.gram
        for own, table in zip(at, self.by_level, strict=True):
            gram[own, :width], gram[:width, own] = table, table.T
            gram[own, own] = np.diag(table[:, -1])
        for (a, b), table in self.pairs.items():
            gram[at[a], at[b]], gram[at[b], at[a]] = table, table.T
        return gram, at


def condition_of(root: Floats) -> float:
    """Return the condition number of a matrix whose columns have been scaled to length 1."""
    if not root.size:
        return 1.0
    lengths = norms(root)
    least = np.linalg.svd(root / np.where(lengths > 0, lengths, 1), compute_uv=False)[-1]
    return 1 / least if least > 0 else np.inf


def require_no_underflow(lengths: Floats) -> None:
    """Refuse columns so short that a product of four values underflows, as a sandwich's would."""
    if ((lengths > 0) & (lengths < _MIN_LENGTH)).any():
        raise InputError("The values are so small that their products underflow. Rescale them.")
