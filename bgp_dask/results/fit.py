"""The result of `lstsq` and `regress`."""

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..checks import FLAG, Real
from ..engine.runner import Progress
from ..errors import InputError, require_extra, warn
from ..estimators.estimate import Estimate, RunRecord
from ..inference.covariances import covariance_name
from ..inference.intervals import StudentInference, confidence_limits, gaussian_likelihood
from ..linalg.solution import Solution
from ..messages import setting
from ..options import ColumnNames, JsonObject, ReadOptions
from ..report.html import fit_fragment
from ..report.plots import coefficient_figure
from ..report.summary import describe_fit
from ..sources.csv.options import with_earlier
from ..sources.names import some_names, suggestion
from ..storage.fit_file import FitArrays, FitFile
from . import fit_v1, model_facts
from .prediction import predict
from .writing import write_predictions

if TYPE_CHECKING:
    import pandas
    from distributed import Client

_MAX_USUAL_ALPHA = 0.2
"""A confidence level up to this was probably meant as a significance level, so it is warned of."""
_REPORTED = (
    "feature_names target_names baselines coef sketch_error std_error t_value p_value intercept "
    "intercept_sketch_error intercept_std_error intercept_t_value intercept_p_value "
    "std_error_is_estimate n_rows n_dropped rank residual_norm residual_std r_squared bound "
    "ridge accuracy cov converged corrections seed passes"
)
_REPORTED_OF_A_FORMULA = (
    "formula dropped n_singletons n_clusters r_squared_within family link deviance log_likelihood"
)


class Contrast(NamedTuple):
    """A linear combination of coefficients, and the standard deviation of its sketch error."""

    value: Any
    sketch_error: Any


class Fit:
    """A fitted model, and how far it may be from the exact solution x*.

    With k targets, every figure below gains an axis of length k, after that of the features.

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
        The rank of the design, counting the intercept.
    n_rows, n_dropped
        The rows fitted, and those left out for a missing value. Rows of weight 0 are in neither.
    passes, corrections, converged
        The reads of the source; how far each refining pass moved the fitted values, relative to
        `residual_norm`; and whether the accuracy asked for was reached.
    feature_names, target_names, ridge, accuracy, cov, plan, seed
        What was fitted, and how.
    formula, dropped, n_singletons, n_clusters, r_squared_within
        From `regress`: its formula; `n_dropped` by cause; the rows dropped as singletons; the
        number of clusters, or a list of two; and R² within any absorbed effects.
    family, link, deviance, log_likelihood
        The kind of model, and how well it fits. For a GLM, `residual_norm` is the root of the
        deviance, `residual_std` that of the dispersion, `t_value` is a z, and `r_squared` is NaN.
    """

    def __init__(self, estimate: Estimate, run: RunRecord) -> None:
        spec, solution, clusters = estimate.spec, estimate.solution, estimate.clusters
        self._estimate, self._run = replace(estimate, compressed=None), run
        self._solution, self._single_target = solution, spec.single_outcome
        self.feature_names, self.target_names = list(spec.names), spec.outcome_names
        self.baselines = {
            text: level for text, level in spec.baselines.items() if level is not None
        }
        self.n_rows, self.rank, self.ridge = solution.n_rows, solution.rank, solution.ridge
        self.n_dropped = sum(estimate.dropped.values())
        self.plan, self.seed, self.passes = estimate.plan, run.seed, run.passes
        self.accuracy = run.accuracy
        self.cov = "none" if estimate.penalty else covariance_name(spec, run.cov)
        self.converged, self.corrections = solution.converged, list(solution.corrections)
        self.residual_norm = self._per_target(solution.residual_norms)
        self.residual_std = self._per_target(solution.residual_std)
        self.r_squared = self._per_target(solution.r_squared)
        self.std_error_is_estimate = solution.sketch_rows is not None
        self.formula = spec.formula
        self.dropped = dict(estimate.dropped) if spec.formula else {}
        self.n_singletons, self.r_squared_within = estimate.singletons, estimate.r_squared_within
        self.n_clusters = clusters[0] if len(clusters) == 1 else (list(clusters) or None)
        self.family, self.link = spec.family.name, spec.family.link
        self._is_penalised = bool(self.ridge or estimate.penalty)

        directions = solution.columns.coefficient_directions()
        self._values, self._errors = solution.values(directions), solution.coefficient_errors
        if spec.effects:
            self._values[~solution.factor.identified_coefficients] = np.nan
        else:
            _warn_of_collinearity(self.feature_names, solution)
        std_errors = solution.std_errors()
        freedom = min(clusters) - 1 if clusters else solution.residual_df
        if likelihood := estimate.likelihood:
            self.deviance, self.log_likelihood = likelihood.deviance, likelihood.log_likelihood
            freedom = math.inf  # a GLM's tests are z tests
            separated = likelihood.separated[:, None]
            self._values = np.where(separated, np.nan, self._values)
            std_errors = np.where(separated, np.nan, std_errors)
        else:
            deviance, log_likelihood = gaussian_likelihood(solution, bool(spec.weights))
            self.deviance, self.log_likelihood = map(self._per_target, (deviance, log_likelihood))
        self._std_errors = std_errors
        self.intercept, self.coef = self._split(self._values)
        self.intercept_sketch_error, self.sketch_error = self._split(self._errors)
        self.intercept_std_error, self.std_error = self._split(std_errors)
        self._inference = StudentInference.of(
            self._values,
            std_errors,
            freedom,
            self._errors,
            solution.error_model.degrees_of_freedom,
        )
        self.intercept_t_value, self.t_value = self._split_tests(self._inference.t_values())
        self.intercept_p_value, self.p_value = self._split_tests(self._inference.p_values())

    @cached_property
    def bound(self) -> Any:
        """The paper's bound on any slope's distance from x*, with probability 1 − `plan.delta`.

        Its norms are estimated from the sketch. After refinement it bounds what is left. It is
        None if the columns are collinear, or with a ridge penalty.
        """
        if self._is_penalised or self.rank < self._solution.columns.unknowns:
            return None
        return self._per_target(self._solution.bound(self.plan.delta))

    def interval(self, level: float = 0.95, *, simultaneous: bool = False) -> Floats:
        """Return lower and upper limits, on a last axis, that hold x* with probability `level`.

        That is for each coefficient alone, or with `simultaneous` for all of `coef` at once.
        """
        miss = _chance_to_miss(level)
        if FLAG.checked("simultaneous", simultaneous):
            miss /= self.coef.size
        return self._split(self._limits_of_exact(miss))[1]

    def conf_int(self, level: float = 0.95) -> Floats:
        """Return confidence limits for the population's coefficients, shaped as `interval`'s are.

        They allow for both the statistical error and the sketch's.
        """
        self._require_errors("confidence intervals")
        if self.ridge:
            raise InputError(
                "A ridge fit is biased on purpose, so it has no confidence intervals. Fit with "
                + setting("ridge", 0)
                + ", or use interval() for the distance from the exact ridge solution."
            )
        return self._split(self._inference.confidence_limits(_chance_to_miss(level)))[1]

    def contrast(self, a: Any, intercept: float = 0.0) -> Contrast:
        """Return a·coef + intercept·self.intercept, and its sketch error.

        `a` holds a weight for each feature, or maps some of the features' names to weights.
        Choose it before looking at the fit: a contrast picked from the sketch voids its error.
        """
        weight = Real().checked("intercept", intercept)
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
        A: object,
        out: object = None,
        keep: str | list[str] | None = None,
        *,
        storage_options: JsonObject | None = None,
        csv_options: JsonObject | None = None,
        client: "Client | None" = None,
        progress: Progress | bool | None = None,
    ) -> Any:
        """Return fitted values: a NumPy array for data in memory, or else a lazy Dask array.

        Parameters
        ----------
        out
            Write them instead, to a new .parquet folder or .zarr store, and return a dict of
            counts. A row that cannot be scored gets a null.
        keep
            With `out`: columns of A to write beside them.
        client, progress
            With `out`: as in `lstsq`.
        """
        csv_options = with_earlier(self._estimate.spec.csv_options, csv_options)
        reading = ReadOptions(storage_options=storage_options, csv_options=csv_options)
        if out is not None:
            return write_predictions(self._estimate, A, out, keep, reading, client, progress)
        if keep is not None or client is not None or progress:
            raise InputError("keep, client and progress apply to out. Give that too, or drop them.")
        return predict(self._estimate, A, reading)

    def save(
        self, path: object, overwrite: bool = False, *, storage_options: JsonObject | None = None
    ) -> None:
        """Write the fit as one file, all or nothing. `overwrite` replaces a fit, and only that."""
        file, arrays = FitFile(path, storage_options), FitArrays()
        arrays.put("estimate", self._values)  # these two are for other programs
        arrays.put("std_error", self._std_errors)
        description = fit_v1.encode(self._estimate, self._run, arrays)
        file.write(description, arrays, FLAG.checked("overwrite", overwrite))

    def table(self) -> "pandas.DataFrame":
        """Return a row for each term, with 95% limits. A ridge fit has no tests or limits.

        It is indexed by term, with Intercept first. Its columns are estimate, std_error, statistic,
        p_value, conf_low and conf_high.
        """
        tests = self._inference
        figures = [
            tests.t_values(),
            tests.p_values(),
            *tests.confidence_limits(1 - 0.95).transpose(2, 0, 1),
        ]
        values = np.hstack([self._values, self._std_errors, *figures])
        if self._is_penalised:
            values[:, 2:] = np.nan
        columns = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
        return self._frame(values, columns)

    def covariance(self) -> "pandas.DataFrame":
        """Return the coefficients' statistical covariance, of the kind that `cov` names.

        With robust errors it needs a fit by `regress`, as `lstsq` keeps only the variances.
        """
        self._require_errors("covariance")
        if self.cov == "classical":
            return self._frame(self._solution.classical_covariance())
        if self._estimate.covariance is None:
            raise InputError("lstsq keeps only the variances of robust errors. Fit with regress.")
        return self._frame(self._estimate.covariance)

    def fixed_effects(self) -> dict[str, "pandas.Series"]:
        """Return each absorbed effect's values by level. The first effect has the constant."""
        return model_facts.fixed_effects(self._estimate) if self.formula else {}

    def summary(self) -> str:
        """Return the fit as a table of text, for people to read."""
        return describe_fit(self.to_dict())

    def plot(
        self, *, features: ColumnNames | None = None, target: Any = None, ax: Any = None
    ) -> Any:
        """Return a matplotlib Figure of the coefficients, with both kinds of error bar.

        `features` and `target` are names or positions: by default every slope, and the first
        target. It needs the extra "plot".
        """
        return coefficient_figure(self.to_dict(), features=features, target=target, ax=ax)

    def to_dict(self) -> JsonObject:
        """Return the fit as plain values, ready for JSON and keyed by the attribute names.

        The intervals are at 95%. NaN and infinity become None.
        """
        values = {name: _plain(getattr(self, name)) for name in _REPORTED.split()}
        limits = {
            "interval": self._split(self._limits_of_exact(1 - 0.95)),
            "conf_int": self._split_tests(self._inference.confidence_limits(1 - 0.95)),
        }
        for name, (intercept, slopes) in limits.items():
            values |= {name: _plain(slopes), f"intercept_{name}": _plain(intercept)}
        if (spreads := self._estimate.spreads) is not None:
            values |= {name: _plain(getattr(self, name)) for name in _REPORTED_OF_A_FORMULA.split()}
            values["model"] = model_facts.described(self._estimate, spreads)
        return values | {"plan": self.plan.to_dict()}

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return fit_fragment(self.to_dict())

    def __repr__(self) -> str:
        how = "exact" if self.plan.exact else f"sketch_rows={self.plan.sketch_rows}"
        return f"<Fit {self.n_rows:,} × {len(self.coef):,}, rank={self.rank}, {how}>"

    def _frame(self, values: Floats, columns: list[str] | None = None) -> "pandas.DataFrame":
        if len(self.target_names) > 1:
            raise InputError("A table is of one target. Fit each alone, or use the attributes.")
        pd = require_extra("pandas", "tables", "A table")
        terms = pd.Index(["Intercept"] * self.plan.intercept + self.feature_names, name="term")
        return pd.DataFrame(values, terms, columns or terms, copy=True)

    def _require_errors(self, wanted: str) -> None:
        if self._estimate.penalty:
            raise InputError(
                f"A fit that a penalty path chose is biased on purpose, so it has no {wanted}. "
                "Fit the terms that it keeps with regress, on other rows."
            )

    def _limits_of_exact(self, miss: float) -> Floats:
        """Return limits around each coefficient that miss the exact one with chance `miss`."""
        return confidence_limits(
            self._values, self._errors, self._solution.error_model.degrees_of_freedom, miss
        )

    def _per_target(self, values: Floats) -> Any:
        """Drop the first axis, which is the targets', if b was a vector."""
        if not self._single_target:
            return values
        return values[0] if values.ndim > 1 else float(values[0])

    def _split(self, table: Floats) -> tuple[Any, Any]:
        """Split a table with a row for each term into the intercept's row and the slopes' rows."""
        columns = self._solution.columns
        slopes = table[columns.slopes].copy()
        intercept = table[0].copy() if columns.intercept else np.zeros(table.shape[1:])
        return self._per_target(intercept), slopes[:, 0] if self._single_target else slopes

    def _split_tests(self, table: Floats) -> tuple[Any, Any]:
        """Split a table of test results as `_split` does, with None for what cannot be tested."""
        intercept, slopes = (None, None) if self._is_penalised else self._split(table)
        return intercept if self.plan.intercept else None, slopes

    def _contrast_weights(self, a: Any) -> Floats:
        if isinstance(a, dict):
            if unknown := a.keys() - set(self.feature_names):
                name = next(iter(unknown))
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


def estimate_of(fit: Fit) -> Estimate:
    """Return the estimate that a fit presents, which is not part of its public interface."""
    return fit._estimate


def open_fit(path: object, *, storage_options: JsonObject | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote, and check it. Nothing in the file is ever run."""
    file = FitFile(path, storage_options)
    description, arrays = file.read()
    with file.reporting_damage():
        return Fit(*fit_v1.decode(description, arrays))


def _chance_to_miss(level: object) -> float:
    """Return 1 − level, and warn of a level that looks like a significance level."""
    level = Real(0, 1).checked("level", level)
    if level <= _MAX_USUAL_ALPHA:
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
    lost = [names[i] for i in np.flatnonzero(~factor.identified_coefficients)]
    warn(
        f"The design has rank {factor.rank}, not {columns.unknowns}. These are collinear: "
        f"{some_names(lost, quoted=False)}. "
        "This is the minimum-norm solution, and they have no error bars. Drop redundant columns."
    )


def _plain(value: object) -> Any:
    """Return a copy that JSON can hold, with None for each number that is not finite."""
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value, None).tolist()  # type: ignore[call-overload]
    if isinstance(value, list | dict):
        return value.copy()
    return None if isinstance(value, float) and not math.isfinite(value) else value
