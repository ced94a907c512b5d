"""The products of some columns with each other, summed a batch of rows at a time."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..arrays import Floats
from .matrices import triangle_of

MAX_GRAM_CONDITION = 3e3
"""A Gram matrix then still leaves standard errors about eight digits."""
_QR_ROWS = 2**12


@dataclass(eq=False)
class Products:
    matrix: Floats
    by_qr: bool
    """Whether it is an R factor, which is slower to keep than a Gram matrix but loses no digits."""

    @classmethod
    def blank(cls, width: int, by_qr: bool) -> "Products":
        return cls(np.zeros((width, width)), by_qr and width > 0)

    def add(self, rows: Floats) -> None:
        if not self.by_qr:
            self.matrix += rows.T @ rows
            return
        step = max(_QR_ROWS, 4 * len(self.matrix))
        for top in range(0, len(rows), step):
            self.matrix = triangle_of(np.vstack([self.matrix, rows[top : top + step]]))

    def __add__(self, other: "Products") -> "Products":
        if self.by_qr:
            return Products(triangle_of(np.vstack([self.matrix, other.matrix])), True)
        return Products(self.matrix + other.matrix, False)

    def root(self) -> Floats:
        """A square R for which RᵀR is the Gram matrix."""
        if self.by_qr or not self.matrix.size:
            return self.matrix
        lengths = np.sqrt(self.matrix.diagonal().clip(0))
        unit = np.where(lengths > 0, lengths, np.inf)
        factor, pivots, rank, _ = lapack.dpstrf(self.matrix / unit / unit[:, None], 0.0)
        root = np.zeros_like(self.matrix)
        root[:rank, pivots - 1] = np.triu(factor[:rank])
        return root * lengths


def condition_of(root: Floats) -> float:
    """Of its columns, once they are scaled to length 1."""
    if not root.size:
        return 1.0
    lengths = np.linalg.norm(root, axis=0)
    least = np.linalg.svd(root / np.where(lengths > 0, lengths, 1), compute_uv=False)[-1]
    return 1 / least if least > 0 else np.inf
