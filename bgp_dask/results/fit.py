"""The result of `lstsq`."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from .. import checks
from ..errors import InputError
from ..planner import Plan
from ..report.text import describe_fit
from ..solver import Solution
from ..solver.linalg import Floats
from .prediction import Predictor

_REPORTED = (
    "feature_names target_names coef sketch_error intercept intercept_sketch_error n_rows rank "
    "residual_norm bound seed passes"
)


class Contrast(NamedTuple):
    value: Any
    sketch_error: Any


class Fit:
    """A least-squares fit, and how far it may be from the exact solution x*.

    With k targets, every figure below gains a last axis of length k.

    Attributes
    ----------
    coef, sketch_error
        The d slopes, and the standard deviation of each one's distance from x*. The error is
        NaN for a coefficient that collinearity leaves unidentified.
    intercept, intercept_sketch_error
        The same for the intercept. Both are 0 if none was fitted.
    residual_norm
        ‖b − Ax*‖, estimated from the sketch unless the solve was exact.
    rank
        Of the design, counting the intercept.
    feature_names, target_names, n_rows, plan, seed, passes
        What was fitted, and how. `passes` counts the reads of the source.
    """

    def __init__(
        self,
        solution: Solution,
        *,
        predictor: Predictor,
        target_names: tuple[str, ...],
        single_target: bool,
        n_rows: int,
        plan: Plan,
        seed: int,
        passes: int,
    ) -> None:
        self._solution, self._predictor, self._single_target = solution, predictor, single_target
        self.feature_names, self.target_names = list(predictor.feature_names), list(target_names)
        self.n_rows, self.plan, self.seed, self.passes = n_rows, plan, seed, passes
        self.rank = solution.factor.rank
        self.residual_norm = self._per_target(solution.residual_norms)
        directions = solution.columns.coefficient_directions()
        self.intercept, self.coef = self._split(solution.values(directions))
        self.intercept_sketch_error, self.sketch_error = self._split(
            solution.sketch_errors(directions)
        )

    @cached_property
    def bound(self) -> Any:
        """The paper's bound on max |coef − x*|, which holds with probability 1 − `plan.delta`.

        Its norms are estimated from the sketch. It is None if the columns are collinear.
        """
        if self.rank < self._solution.columns.unknowns:
            return None
        return self._per_target(self._solution.bound(0.0 if self.plan.exact else self.plan.eps))

    def interval(self, level: float = 0.95, *, simultaneous: bool = False) -> Floats:
        """Lower and upper limits, on a last axis, that hold x* with probability `level`.

        That is for each coefficient alone, or with `simultaneous` for all of `coef` at once.
        """
        miss = 1 - checks.real_between("level", level, 0, 1)
        if checks.flag("simultaneous", simultaneous):
            miss /= self.coef.size
        reach = -stdtrit(self._solution.spread.degrees_of_freedom, miss / 2) * self.sketch_error
        return np.stack([self.coef - reach, self.coef + reach], axis=-1)

    def contrast(self, a: Any, intercept: float = 0.0) -> Contrast:
        """a·coef + intercept·self.intercept, and its sketch error.

        `a` holds a weight for each feature, or maps some of the features' names to weights.
        Choose it before looking at the fit: a contrast picked from the sketch voids its error.
        """
        weight = checks.real_between("intercept", intercept, -math.inf, math.inf)
        if weight and not self.plan.intercept:
            raise InputError("This fit has no intercept, so a contrast cannot weigh one.")
        slopes = self._contrast_weights(a)[:, None]
        direction = self._solution.columns.directions(slopes, np.array([weight]))
        return Contrast(
            self._per_target(self._solution.values(direction)[0]),
            self._per_target(self._solution.sketch_errors(direction)[0]),
        )

    def predict(self, A: Any, *, storage_options: dict[str, Any] | None = None) -> Any:
        """The fitted values: a NumPy array for NumPy input, and otherwise a lazy Dask array."""
        return self._predictor.predict(A, self._solution, self._single_target, storage_options)

    def summary(self) -> str:
        """The fit as a table, for people."""
        return describe_fit(self.to_dict())

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON and keyed by the attribute names. NaN becomes None."""
        values = {name: _plain(getattr(self, name)) for name in _REPORTED.split()}
        return values | {"interval": _plain(self.interval()), "plan": self.plan.to_dict()}

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        how = "exact" if self.plan.exact else f"sketch_rows={self.plan.sketch_rows}"
        return f"<Fit {self.n_rows:,} × {len(self.coef):,}, rank={self.rank}, {how}>"

    def _per_target(self, values: Floats) -> Any:
        if not self._single_target:
            return values
        return values[:, 0] if values.ndim == 2 else float(values[0])

    def _split(self, table: Floats) -> tuple[Any, Any]:
        """The intercept's row, and the slopes' rows."""
        columns = self._solution.columns
        intercept = table[0] if columns.intercept else np.zeros(columns.targets)
        return self._per_target(intercept), self._per_target(table[columns.slopes])

    def _contrast_weights(self, a: Any) -> Floats:
        if isinstance(a, dict):
            for name in a.keys() - set(self.feature_names):
                raise InputError(f"The contrast names {name!r}, which is not in feature_names.")
            a = [a.get(name, 0.0) for name in self.feature_names]
        wanted = f"The contrast must be {len(self.coef)} finite numbers, one for each feature."
        try:
            weights = np.asarray(a).astype(np.float64, casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(wanted) from None
        if weights.shape != (len(self.coef),) or not np.isfinite(weights).all():
            raise InputError(wanted)
        return weights


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value, None).tolist()  # type: ignore[call-overload]
    if isinstance(value, list):
        return list(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
