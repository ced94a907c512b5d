"""Sandwich variances: (Z @ influence)²ᵀ r², with the squares taken entry by entry."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..data.rows import RowStream
from ..engine.layout import pass_batch_rows
from .dense import Arrays, Summing, dense_batches


@dataclass(frozen=True, eq=False)
class RobustVariances(Summing):
    stage = "robust errors"
    influence: Floats
    residual: Floats

    def compute(self, rows: RowStream) -> Arrays:
        variances = np.zeros((self.influence.shape[1], self.residual.shape[1]))
        for batch in dense_batches(rows, pass_batch_rows(len(self.residual))):
            pull = batch @ self.influence
            variances += np.square(pull, out=pull).T @ np.square(batch @ self.residual)
        return (variances,)
