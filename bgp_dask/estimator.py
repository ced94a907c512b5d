"""The scikit-learn estimator."""

import os
from typing import Any, Self

import dask
import dask.array as da
import numpy as np

from . import api
from .errors import InputError, MissingExtra

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise MissingExtra("SketchedLinearRegression", "sklearn") from error


class SketchedLinearRegression(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Linear or ridge regression through `bgp_dask.lstsq`.

    X may be anything that scikit-learn takes, apart from sparse matrices. It may also be a Dask
    collection, a zarr array or a path, which is never gathered, and whose predictions are lazy.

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

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        alpha: float = 0.0,
        accuracy: str = "sketch",
        eps: float | None = None,
        sketch_rows: int | None = None,
        method: str = "butterfly",
        random_state: Any = None,
    ) -> None:
        self.fit_intercept, self.alpha, self.accuracy = fit_intercept, alpha, accuracy
        self.eps, self.sketch_rows, self.method = eps, sketch_rows, method
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit afresh. Dask's default client does the work, if there is one."""
        X, y, weights = self._checked(X, y, sample_weight, reset=True)
        options = {"ridge": self.alpha, "accuracy": self.accuracy, **self._sketching()}
        result, self._first_pass = api.fit_and_first_pass(X, y, weights=weights, **options)
        self._sketch: Any = None
        return self._holding(result, X)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add these rows to all earlier ones, and solve the sketch of them all.

        Earlier rows cannot be read again, so `accuracy` must be "sketch".
        """
        if self.accuracy != "sketch":
            raise InputError('partial_fit cannot refine. Set accuracy="sketch", or use fit.')
        fitted = hasattr(self, "result_")
        X, y, weights = self._checked(X, y, sample_weight, reset=not fitted)
        if fitted:
            earlier = self._sketch or api.sketch_of_first_pass(self._first_pass, self.result_.plan)
            sketch = earlier._weighted(weights is not None).append(X, y, weights=weights)
        else:
            sketch = api.sketch(X, y, weights=weights, **self._sketching())
        result = sketch.solve(ridge=self.alpha)
        self._sketch = sketch
        return self._holding(result, X)

    def predict(self, X: Any) -> Any:
        """A NumPy array for data in memory, and otherwise a lazy Dask array."""
        check_is_fitted(self)
        return self.result_.predict(X if _is_lazy(X) else validate_data(self, X, reset=False))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², averaged over the targets. Lazy data is scored chunk by chunk."""
        if not _is_lazy(X):
            return super().score(X, y, sample_weight)
        check_is_fitted(self)
        return _lazy_r_squared(self.predict(X), y, sample_weight)

    def _checked(self, X: Any, y: Any, weights: Any, reset: bool) -> tuple[Any, Any, Any]:
        if not _is_lazy(X):
            X, y = validate_data(self, X, y, reset=reset, multi_output=True, y_numeric=True)
        elif reset:
            self.__dict__.pop("feature_names_in_", None)
        if isinstance(weights, int | float):
            if not hasattr(X, "shape"):
                raise InputError("sample_weight must hold one weight for each row.")
            weights = np.broadcast_to(float(weights), X.shape[:1])
        return X, y, weights

    def _sketching(self) -> dict[str, Any]:
        seed = self.random_state
        if isinstance(seed, np.random.Generator):
            seed = seed.integers(2**53)
        elif not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**53, dtype=np.int64)
        sizes = {"eps": self.eps, "sketch_rows": self.sketch_rows, "method": self.method}
        return {"intercept": self.fit_intercept, "seed": seed, **sizes}

    def _holding(self, result: api.Fit, X: Any) -> Self:
        self.result_, self.coef_, self.intercept_ = result, result.coef.T, result.intercept
        self.rank_ = result.rank - self.fit_intercept
        if _is_lazy(X):
            self.n_features_in_ = len(result.feature_names)
        return self


def _is_lazy(data: Any) -> bool:
    stored = isinstance(data, str | os.PathLike) or type(data).__module__.startswith("zarr")
    return stored or dask.is_dask_collection(data)


def _lazy_r_squared(predicted: da.Array, y: Any, weights: Any) -> float:
    def as_table(values: Any) -> da.Array:
        if isinstance(values, str | os.PathLike):
            values = da.from_zarr(os.fspath(values))
        elif hasattr(values, "to_dask_array"):
            values = values.to_dask_array()
        values = da.asarray(values).astype(np.float64)
        values = values.compute_chunk_sizes() if np.isnan(values.shape).any() else values
        return values[:, None] if values.ndim == 1 else values

    predicted, y = as_table(predicted), as_table(y)
    weights = da.ones_like(y[:, :1]) if weights is None else as_table(weights)
    if y.shape != predicted.shape or weights.shape != (len(y), 1):
        raise InputError(
            f"The predictions have shape {predicted.shape}, y {y.shape} and the weights "
            f"{weights.shape}. They must describe the same rows and targets."
        )
    mean = ((weights * y).sum(axis=0) / weights.sum()).compute()
    left, total = dask.compute(
        *((weights * (y - fit) ** 2).sum(axis=0) for fit in (predicted, mean))
    )
    if not np.isfinite([left, total]).all():
        raise InputError("X, y or the weights hold NaN or inf. Remove such rows before scoring.")
    return float(np.where(total > 0, 1 - left / np.where(total > 0, total, 1), left == 0).mean())
