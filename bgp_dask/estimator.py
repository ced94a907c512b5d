"""`SketchedLinearRegression`, which offers `lstsq` as a scikit-learn estimator."""

from dataclasses import replace
from typing import Any, Self, cast

import numpy as np

from . import api
from .arrays import Floats
from .data.pairing import disagreements
from .errors import InputError, MissingExtra, warn
from .estimators.estimate import Estimate, Settings
from .io.listing import is_path
from .linalg.matrices import r_factor
from .messages import setting
from .options import SKETCH_METHODS, DataOptions, DrawOptions, FitOptions, JsonObject, SizeOptions
from .results.fit import Fit, estimate_of
from .results.r_squared import r_squared
from .results.sketch import Sketch, state_of
from .results.sketches.making import run_of
from .sketching.kept import plan_to_keep
from .sketching.plans import Shape
from .sources.columns import NUMBER, Column
from .sources.indexes import index_of
from .sources.numpy import NumpySource
from .sources.registry import is_beyond_numpy
from .storage.sketch_state import SketchState

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise MissingExtra("SketchedLinearRegression", "sklearn") from error


class SketchedLinearRegression(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Linear or ridge regression through `bgp_dask.lstsq`.

    X may be anything that scikit-learn takes, apart from sparse matrices. It may also be any
    source that `lstsq` reads, which is never gathered. y may then name one of its columns.

    Columns are matched by name wherever both sides have names. A pandas frame beside a separate y
    must be numeric, and is paired with it by position, as everywhere in scikit-learn.

    Parameters
    ----------
    fit_intercept, alpha, random_state
        As in scikit-learn's `Ridge`. The default `alpha` is 0: no penalty.
    accuracy, eps, sketch_rows, method
        As in `lstsq`.

    Attributes
    ----------
    coef_, intercept_, rank_, n_features_in_, feature_names_in_
        As in scikit-learn's `LinearRegression`: with k targets, `coef_` is k × d.
    result_
        The `Fit`, with its error bars and summary.
    """

    _estimate: Estimate
    _sketch: Sketch | None

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        alpha: float = 0.0,
        accuracy: str = "sketch",
        eps: float | None = None,
        sketch_rows: int | None = None,
        method: str | None = None,
        random_state: Any = None,
    ) -> None:
        self.fit_intercept, self.alpha, self.accuracy = fit_intercept, alpha, accuracy
        self.eps, self.sketch_rows, self.method = eps, sketch_rows, method
        self.random_state = random_state

    def fit(self, X: object, y: object, sample_weight: object = None) -> Self:
        """Fit these rows, forgetting any earlier ones. Any default Dask client does the work."""
        X, y, weights = self._checked(X, y, sample_weight, reset=True)
        options = self._sketch_options() | {"weights": weights}
        data, draws = DataOptions.taken_from(options), DrawOptions.taken_from(options)
        fitting = FitOptions(self.alpha, self.accuracy)
        settings = Settings(fitting, SizeOptions(**options), draws.seed_or_fresh())
        self._estimate, run = api.estimate_arguments(X, y, data, settings)
        self._sketch = None
        return self._set_result(Fit(self._estimate, run))

    def partial_fit(self, X: object, y: object, sample_weight: object = None) -> Self:
        """Add these rows to all earlier ones, and solve the sketch of them all.

        With an `accuracy` beyond "sketch", or `method="gram"`, that sketch is exact.
        """
        fitted = hasattr(self, "result_")
        X, y, weights = self._checked(X, y, sample_weight, reset=not fitted)
        exact = self.accuracy != "sketch" or self.method not in (None, *SKETCH_METHODS)
        if fitted:
            if self._sketch:
                state = state_of(self._sketch)
            else:
                state = _sketch_state_from_fit(self._estimate, self.result_.seed, exact)
            if self.accuracy != "sketch" and not state.exact:
                raise InputError(
                    "partial_fit cannot refine the earlier rows, which were sketched. Set "
                    + setting("accuracy", "sketch")
                    + ", or fit them with "
                    + setting("method", "gram")
                    + "."
                )
            # For scikit-learn, a batch with no weights has weights of 1.
            column = None if weights is None else Column("weights", NUMBER)
            earlier = Sketch(replace(state, encoding=replace(state.encoding, weights=column)))
            sketch = earlier.append(X, y, weights=weights)
        else:
            options = self._sketch_options()
            if exact:
                options |= {"method": "gram", "eps": None, "sketch_rows": None}
            sketch = api.sketch(X, y, weights=weights, **options)
        result = sketch.solve(ridge=self.alpha)
        self._sketch = sketch
        return self._set_result(result)

    def predict(self, X: Any) -> Any:
        """Return predictions: a NumPy array for data in memory, or else a lazy Dask array."""
        check_is_fitted(self)
        return self.result_.predict(
            X if self._bypasses_sklearn(X) else validate_data(self, X, reset=False)
        )

    def score(self, X: object, y: object, sample_weight: object = None) -> float:
        """Return R², averaged over the targets. Lazy data is scored in one pass."""
        check_is_fitted(self)
        if not self._bypasses_sklearn(X, y):
            _warn_of_order(X, y, sample_weight)
            return super().score(X, y, sample_weight)
        return float(r_squared(estimate_of(self.result_), X, y, sample_weight).mean())

    def _bypasses_sklearn(self, X: object, y: object = None, reset: bool = False) -> bool:
        """Return whether X must bypass scikit-learn's checks, which would gather or rename it."""
        first = y[0] if isinstance(y, list | tuple) and y else y
        has_names = any(isinstance(name, str) for name in _column_names(X))
        if is_beyond_numpy(X) or hasattr(type(X), "coords") or is_path(y):
            return True
        is_named_fit = not reset and estimate_of(self.result_).spec.encoding.named
        return has_names and (
            is_named_fit or (isinstance(first, str) and first in _column_names(X))
        )

    def _checked(self, X: Any, y: Any, weights: Any, reset: bool) -> tuple[Any, Any, Any]:
        """Return X, y and the weights, validated by scikit-learn where that is possible."""
        shape = getattr(X, "shape", None) if isinstance(weights, int | float) else None
        if not self._bypasses_sklearn(X, y, reset):
            _warn_of_order(X, y, weights)
            X, y = validate_data(self, X, y, reset=reset, multi_output=True, y_numeric=True)
            shape, names = X.shape, [*getattr(self, "feature_names_in_", ())]
            if names:  # `dict` makes an empty index, so that only the columns are labelled
                X = NumpySource("A", X).labelled(dict, names)
        elif reset:
            self.__dict__.pop("feature_names_in_", None)
        if isinstance(weights, int | float):
            if shape is None:
                raise InputError("sample_weight must hold one weight for each row.")
            weights = np.broadcast_to(float(weights), shape[:1])
        return X, y, weights

    def _sketch_options(self) -> JsonObject:
        """Return the estimator's parameters as options of `lstsq`, with an integer seed."""
        seed = self.random_state
        if isinstance(seed, np.random.Generator):
            seed = seed.integers(2**53)
        elif not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**53, dtype=np.int64)
        sizes = {"eps": self.eps, "sketch_rows": self.sketch_rows, "method": self.method}
        return {"intercept": self.fit_intercept, "seed": seed, **sizes}

    def _set_result(self, result: Fit) -> Self:
        """Set the fitted attributes from a fit, and return the estimator."""
        self.result_, self.coef_, self.intercept_ = result, result.coef.T, result.intercept
        self.rank_ = result.rank - self.fit_intercept
        self.n_features_in_ = len(result.feature_names)
        return self


def _sketch_state_from_fit(estimate: Estimate, seed: int, exact: bool) -> SketchState:
    """Return a sketch of a fit's rows, to which more can be added.

    An R factor has the same least-squares solutions as its rows, so it can stand for them.
    """
    if any(column.levels for column in estimate.spec.encoding.features):
        raise InputError("A fit with categories cannot take more rows. Start with partial_fit.")
    values, plan = cast(Floats, estimate.compressed), estimate.plan
    if exact and plan.exact:
        values = r_factor(values)
    elif plan.exact or plan.method not in SKETCH_METHODS:
        shape = Shape(len(values), values.shape[1], 0, False)
        plan = plan_to_keep(shape, SizeOptions(method="streaming"))
        values = api.apply_sketch(values, plan, seed=seed).compute(scheduler="sync")
    return SketchState(
        values=values,
        shift=estimate.solution.columns.shift,
        encoding=replace(estimate.spec.encoding, drop_first=False),
        intercept=estimate.plan.intercept,
        single_target=estimate.spec.single_outcome,
        missing="raise",
        n_rows=estimate.solution.n_rows,
        n_dropped=0,
        constants=None,
        delta=plan.delta,
        runs=(run_of(plan, seed),),
    )


def _column_names(X: object) -> list[object]:
    """Return the column names of a table in memory, and none for anything else."""
    if is_beyond_numpy(X):
        return []
    return [*getattr(X, "column_names", getattr(X, "columns", ()))]


def _warn_of_order(X: Any, *others: Any) -> None:
    """Warn if pandas inputs have the same index in different orders.

    Other differences are allowed, as scikit-learn's pipelines often lose or reset an index.
    """
    frames = [each for each in (X, *others) if hasattr(each, "iloc") and not is_beyond_numpy(each)]
    for other in frames[1:]:
        if other.index.equals(frames[0].index):
            continue
        ours, theirs = index_of(frames[0].index), index_of(other.index)
        if any(each.is_of_order for each in disagreements(ours, theirs)):
            warn(
                "X, y and the weights have the same index labels in different orders, but their "
                "rows were paired by position. Align them, or pass plain arrays."
            )
