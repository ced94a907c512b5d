"""From summed scores to a solution's robust or clustered errors."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..data.rows import too_large
from ..errors import InputError, warn
from ..estimators.estimate import Errors
from ..formula.spec import Model
from ..linalg.solution import Solution
from .sandwich import clipped, clustered, robust
from .scores import ScoreSums

FEW_CLUSTERS = 10
_STEP_ROWS = 2**14
_MIN_LENGTH = 1e-60


def require_no_underflow(lengths: Floats) -> None:
    """A sandwich sums products of four values, and one that underflowed would claim no error."""
    if ((lengths > 0) & (lengths < _MIN_LENGTH)).any():
        raise InputError("The values are so small that their products underflow. Rescale them.")


def with_sandwich(
    solution: Solution, model: Model, sums: ScoreSums, cov: str, levels: list[int]
) -> tuple[Solution, Errors]:
    """`levels` counts each absorbed effect's."""
    factor, width = solution.factor, solution.columns.unknowns
    # The scores have the ones last, and the solver has them first.
    kept = np.roll(np.arange(width), int(model.intercept))[factor.kept]
    known = factor.identified_coefficients

    def squares(scores: Floats) -> Floats:
        total = np.zeros((known.sum(),) * 2)
        for top in range(0, len(scores), _STEP_ROWS):
            whitened = scores[top : top + _STEP_ROWS, kept] @ factor.inverse
            pulls = whitened @ factor.whitened_coefficients[:, known]
            total += pulls.T @ pulls
        if not np.isfinite(total).all():
            raise too_large()
        return total

    rows, parameters = solution.n_rows, solution.fitted_freedom + solution.absorbed
    counts = [int(np.count_nonzero(each.scores[:, -1])) for each in sums.clusters]
    if not counts:
        own = robust(squares(sums.meat.root()), rows, parameters, cov)
    else:
        _check_counts(model, counts)
        nested = {j for each in sums.clusters for j in each.owners}
        parameters -= sum(levels[j] - 1 for j in nested)
        tables = [each.scores for each in sums.clusters] + [sums.cell_scores] * (len(counts) - 1)
        own = clustered([*map(squares, tables)], min(counts), rows, parameters)
        if len(counts) == 2 and (mended := clipped(own)) is not None:
            own = mended
            warn(
                "The two-way clustered covariance had a negative eigenvalue, which was set to "
                "zero. That is usual with few clusters; compare it with clustering one way."
            )
    covariance = np.full((width, width), np.nan)
    covariance[np.ix_(known, known)] = own
    errors = np.sqrt(covariance.diagonal().clip(0))[:, None]
    return replace(solution, robust_errors=errors), Errors(covariance, counts)


def _check_counts(model: Model, counts: list[int]) -> None:
    for grouping, count in zip(model.clusters, counts, strict=True):
        if count == 1:
            raise InputError(
                f"The kept rows have only 1 cluster of {grouping.name}, so its errors cannot be "
                'estimated. Cluster by something finer, or use cov="HC1".'
            )
        if count < FEW_CLUSTERS:
            warn(
                f"There are only {count} clusters of {grouping.name}, so the clustered errors are "
                "unreliable, and usually too small."
            )
