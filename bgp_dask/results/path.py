"""The result of `penalty_path`."""

from typing import Any

import numpy as np

from ..estimators.estimate import RunRecord
from ..estimators.penalised.cross_validation import PathEstimate
from ..options import JsonObject
from ..report.html import path_fragment
from ..report.paths import describe_path
from ..report.plots import path_figure
from .fit import Fit

_ARRAYS = ("alphas", "coefs", "intercepts", "cv_error", "fold_errors")


class Path:
    """Penalised fits of one formula, and how well each predicts rows that it has not seen.

    Attributes
    ----------
    alphas, coefs, intercepts, feature_names
        The penalties, from the largest down, and for each the fit to all the kept rows. `coefs`
        is (alphas, features), in the columns' own units.
    fold_errors, cv_error
        For each alpha and fold, the mean square of the residuals in that fold of a fit to the
        others; and its mean over the folds.
    folds, fold_rows
        The count or column that was given, and each fold's rows by its label, in the order of
        `fold_errors`.
    alpha, best
        The penalty with the least `cv_error`, and its `Fit`, which has no standard errors or tests.
    seed, passes
        The seed that assigned the rows to a count of folds, and the reads of the source.
    """

    def __init__(self, estimate: PathEstimate, run: RunRecord) -> None:
        self.alphas, self.coefs = estimate.alphas, estimate.coefs
        self.intercepts, self.fold_errors = estimate.intercepts, estimate.fold_errors
        self.cv_error = self.fold_errors.mean(axis=1)
        self.folds, self.fold_rows = estimate.folds, estimate.fold_rows
        self.alpha, self.best = float(self.alphas[estimate.chosen]), Fit(estimate.best, run)
        self.feature_names = [*self.best.feature_names]
        self.seed, self.passes = self.best.seed, self.best.passes

    def summary(self) -> str:
        """Return a table of some of the path, and of the terms that the best fit keeps."""
        return describe_path(self.to_dict())

    def plot(self) -> Any:
        """Return a matplotlib Figure of the coefficients and the held-out error against alpha.

        It needs the extra "plot".
        """
        return path_figure(self.to_dict())

    def to_dict(self) -> JsonObject:
        """Return the path as plain values, ready for JSON and keyed by the attribute names."""
        return {name: getattr(self, name).tolist() for name in _ARRAYS} | {
            "alpha": self.alpha,
            "feature_names": [*self.feature_names],
            "folds": self.folds,
            "fold_rows": dict(self.fold_rows),
            "seed": self.seed,
            "passes": self.passes,
            "best": self.best.to_dict(),
        }

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return path_fragment(self.to_dict())

    def __repr__(self) -> str:
        kept = f"{np.count_nonzero(self.best.coef):,} of {len(self.feature_names):,} features"
        return f"<Path of {len(self.alphas):,} alphas, best at {self.alpha:.4g} with {kept}>"
