"""The within estimator: least squares on columns from which absorbed effects were removed."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask
from ..linalg.columns import ColumnOrder
from ..linalg.least_squares import solve_exact
from ..linalg.matrices import norms
from ..linalg.solution import Solution


def identified_columns(root: Floats, noise: Floats, penalised: bool) -> Mask:
    """Return a mask of the columns whose slopes are identified, given their R factor `root`.

    A column is identified if the effects and the earlier columns leave more of it than its `noise`.
    Under a penalty, only the effects count.
    """
    if penalised:
        return np.asarray(norms(root) > noise)
    basis, count, kept = np.empty((len(noise), len(root))), 0, np.zeros(len(noise), bool)
    for j, column in enumerate(root.T):
        for _ in range(2):
            column = column - (basis[:count] @ column) @ basis[:count]
        if (length := np.linalg.norm(column)) > noise[j]:
            basis[count], kept[j], count = column / length, True, count + 1
    return kept


def solve_within(root: Floats, kept: Mask, n_rows: int, ridge: float) -> Solution:
    """Regress y on X, given the R factor `root` of the demeaned [X, y].

    A column that is not `kept` gets a slope of zero, and no standard error.
    """
    columns = ColumnOrder(len(kept), 1, False, np.zeros(len(kept) + 1))
    solution = solve_exact(root * np.r_[kept, True], columns, n_rows, ridge)
    return replace(solution, total_norms=norms(root[:, -1:]))
