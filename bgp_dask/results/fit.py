"""The result of `lstsq`."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError, warn
from ..planner import Plan
from ..report.html import fit_fragment
from ..report.plots import coefficient_figure
from ..report.summary import describe_fit
from ..solver import Solution
from ..solver.linalg import Floats
from ..sources import Encoding
from ..sources.selecting import suggestion
from ..store import Record
from .inference import Inference, limits
from .prediction import Predictor

_MOST_NAMES_IN_A_WARNING = 30
_USUAL_MOST_ALPHA = 0.2
_REPORTED = (
    "feature_names target_names baselines coef sketch_error std_error t_value p_value intercept "
    "intercept_sketch_error intercept_std_error intercept_t_value intercept_p_value "
    "std_error_is_estimate n_rows n_dropped rank residual_norm residual_std r_squared bound "
    "ridge accuracy cov converged corrections seed passes"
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
    std_error, std_error_is_estimate
        The statistical standard error of x* itself, and whether it came from the sketch.
    t_value, p_value
        The test that a coefficient is 0 in the population. It allows for both errors. Both are
        None with a ridge penalty.
    intercept, intercept_sketch_error, intercept_std_error, intercept_t_value, intercept_p_value
        The same for the intercept. If none was fitted it is 0, with no error and no test.
    residual_norm, residual_std, r_squared
        ‖b − Ax*‖, the noise's standard deviation, and the share of the target's variation that
        is explained (about its mean if there is an intercept). An unrefined sketch estimates them.
    baselines
        For each category, the level that has no dummy, and that its others are measured from.
    rank
        Of the design, counting the intercept.
    n_rows, n_dropped
        The rows fitted, and those left out for a missing value. Rows of weight 0 are in neither.
    passes, corrections, converged
        The reads of the source; how far each refining pass moved the fitted values, relative to
        `residual_norm`; and whether the accuracy asked for was reached.
    feature_names, target_names, ridge, accuracy, cov, plan, seed
        What was fitted, and how.
    """

    def __init__(
        self,
        solution: Solution,
        encoding: Encoding,
        rows: Record,
        *,
        plan: Plan,
        seed: int,
        passes: int,
        accuracy: str = "sketch",
        cov: str = "classical",
    ) -> None:
        self._solution, self._predictor = solution, Predictor(encoding)
        self._single_target = rows.single_target
        self.feature_names = list(encoding.feature_names)
        self.target_names = [column.name for column in encoding.targets]
        self.baselines = {
            c.name: c.levels[0] for c in encoding.features if c.levels and encoding.drop_first
        }
        self.n_rows, self.n_dropped, self.rank = solution.n_rows, rows.n_dropped, solution.rank
        self.plan, self.seed, self.passes = plan, seed, passes
        self.ridge, self.accuracy, self.cov = solution.ridge, accuracy, cov
        self.converged, self.corrections = solution.converged, list(solution.corrections)
        self.residual_norm = self._per_target(solution.residual_norms)
        self.residual_std = self._per_target(solution.residual_std)
        self.r_squared = self._per_target(solution.r_squared)
        self.std_error_is_estimate = solution.sketch_rows is not None

        directions = solution.columns.coefficient_directions()
        self._values, self._errors = solution.values(directions), solution.sketch_errors(directions)
        std_errors = solution.std_errors()
        self.intercept, self.coef = self._split(self._values)
        self.intercept_sketch_error, self.sketch_error = self._split(self._errors)
        self.intercept_std_error, self.std_error = self._split(std_errors)
        self._inference = Inference.of(
            self._values,
            std_errors,
            solution.residual_freedom,
            self._errors,
            solution.spread.degrees_of_freedom,
        )
        self.intercept_t_value, self.t_value = self._tested(self._inference.t_values())
        self.intercept_p_value, self.p_value = self._tested(self._inference.p_values())
        _warn_of_collinearity(self.feature_names, solution)

    @cached_property
    def bound(self) -> Any:
        """The paper's bound on max |coef − x*|, which holds with probability 1 − `plan.delta`.

        Its norms are estimated from the sketch. After refinement it bounds what is left. It is
        None if the columns are collinear, or with a ridge penalty.
        """
        if self.ridge or self.rank < self._solution.columns.unknowns:
            return None
        return self._per_target(self._solution.bound())

    def interval(self, level: float = 0.95, *, simultaneous: bool = False) -> Floats:
        """Lower and upper limits, on a last axis, that hold x* with probability `level`.

        That is for each coefficient alone, or with `simultaneous` for all of `coef` at once.
        """
        miss = _chance_to_miss(level)
        if checks.flag("simultaneous", simultaneous):
            miss /= self.coef.size
        return self._split(self._limits_of_exact(miss))[1]

    def conf_int(self, level: float = 0.95) -> Floats:
        """As `interval`, but for the population's coefficients. It allows for both errors."""
        if self.ridge:
            raise InputError(
                "A ridge fit is biased on purpose, so it has no confidence intervals. Fit with "
                "ridge=0, or use interval() for the distance from the exact ridge solution."
            )
        return self._split(self._inference.limits(_chance_to_miss(level)))[1]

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

    def predict(
        self,
        A: Any,
        *,
        storage_options: dict[str, Any] | None = None,
        csv_options: dict[str, Any] | None = None,
    ) -> Any:
        """The fitted values: a NumPy array for data in memory, and otherwise a lazy Dask array."""
        return self._predictor.predict(
            A, self._solution, self._single_target, storage_options, csv_options
        )

    def summary(self) -> str:
        """The fit as a table, for people."""
        return describe_fit(self.to_dict())

    def plot(self, *, features: Any = None, target: Any = None, ax: Any = None) -> Any:
        """A matplotlib Figure of the coefficients, with both kinds of error bar.

        `features` and `target` are names or positions: by default every slope, and the first
        target. It needs the extra "plot".
        """
        return coefficient_figure(self.to_dict(), features=features, target=target, ax=ax)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON and keyed by the attribute names.

        The intervals are at 95%. NaN and infinity become None.
        """
        values = {name: _plain(getattr(self, name)) for name in _REPORTED.split()}
        for name, (intercept, slopes) in {
            "interval": self._split(self._limits_of_exact(1 - 0.95)),
            "conf_int": self._tested(self._inference.limits(1 - 0.95)),
        }.items():
            values |= {name: _plain(slopes), f"intercept_{name}": _plain(intercept)}
        return values | {"plan": self.plan.to_dict()}

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return fit_fragment(self.to_dict())

    def __repr__(self) -> str:
        how = "exact" if self.plan.exact else f"sketch_rows={self.plan.sketch_rows}"
        return f"<Fit {self.n_rows:,} × {len(self.coef):,}, rank={self.rank}, {how}>"

    def _limits_of_exact(self, miss: float) -> Floats:
        return limits(self._values, self._errors, self._solution.spread.degrees_of_freedom, miss)

    def _per_target(self, values: Floats) -> Any:
        """Drops a first axis of targets, if b had none."""
        if not self._single_target:
            return values
        return values[0] if values.ndim > 1 else float(values[0])

    def _split(self, table: Floats) -> tuple[Any, Any]:
        """The intercept's row, and the slopes' rows."""
        columns = self._solution.columns
        slopes = table[columns.slopes].copy()
        intercept = table[0].copy() if columns.intercept else np.zeros(table.shape[1:])
        return self._per_target(intercept), slopes[:, 0] if self._single_target else slopes

    def _tested(self, table: Floats) -> tuple[Any, Any]:
        """As `_split`, with None for what cannot be tested."""
        intercept, slopes = (None, None) if self.ridge else self._split(table)
        return intercept if self.plan.intercept else None, slopes

    def _contrast_weights(self, a: Any) -> Floats:
        if isinstance(a, dict):
            for name in a.keys() - set(self.feature_names):
                raise InputError(
                    f"The contrast names {name!r}, which is not in feature_names. "
                    + suggestion(self.feature_names, str(name))
                )
            a = [a.get(name, 0.0) for name in self.feature_names]
        wanted = f"The contrast must be {len(self.coef)} finite numbers, one for each feature."
        try:
            weights = np.asarray(a).astype(np.float64, casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(wanted) from None
        if weights.shape != (len(self.coef),) or not np.isfinite(weights).all():
            raise InputError(wanted)
        return weights


def _chance_to_miss(level: Any) -> float:
    level = checks.real_between("level", level, 0, 1)
    if level <= _USUAL_MOST_ALPHA:
        warn(
            f"level={level:g} asks for a {level:.0%} interval. It is not statsmodels' alpha: for "
            f"that meaning, pass {1 - level:g}."
        )
    return 1 - level


def _warn_of_collinearity(feature_names: list[str], solution: Solution) -> None:
    columns, factor = solution.columns, solution.factor
    if factor.rank == columns.unknowns:
        return
    names = ["the intercept"] * columns.intercept + [repr(name) for name in feature_names]
    lost = [names[i] for i in np.flatnonzero(~factor.identified(columns.coefficient_directions()))]
    more = len(lost) - _MOST_NAMES_IN_A_WARNING
    warn(
        f"The design has rank {factor.rank}, not {columns.unknowns}. These are collinear: "
        f"{', '.join(lost[:_MOST_NAMES_IN_A_WARNING])}{f' and {more} more' if more > 0 else ''}. "
        "This is the minimum-norm solution, and they have no error bars. Drop redundant columns."
    )


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value, None).tolist()  # type: ignore[call-overload]
    if isinstance(value, list | dict):
        return value.copy()
    return None if isinstance(value, float) and not math.isfinite(value) else value
