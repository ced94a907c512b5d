"""The solution of a least-squares problem, with what is needed to compute its errors."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from ..arrays import Floats
from .columns import ColumnOrder
from .factor import Factor
from .matrices import largest_singular_value, magnitudes, norms, product
from .sketch_error import SketchErrorModel


@dataclass(frozen=True)
class Rounding:
    """An estimate of the accuracy that was lost to rounding by solving through a Gram matrix."""

    factor_inaccurate: bool
    """Whether the factor, and so the standard errors, have lost too many digits."""
    worse_than_qr: bool
    """Whether the coefficients or the residual's norm are less accurate than a QR solve's."""
    matters: bool
    """Whether the rounding errors could be noticeable beside the standard errors."""
    contraction: float
    """The largest share of an error that one refining step with this factor would leave."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The coefficients of a least-squares problem, with its factor, residuals and errors.

    Arrays that depend on the target have a last axis with an entry for each target.
    """

    factor: Factor
    """The factor of the design, with the penalty's rows added if there is a penalty."""
    kept_coefficients: Floats
    """The coefficients of the factor's kept columns, when the other columns are left out."""
    n_rows: int
    rank: int
    """The rank of the design, without any penalty."""
    ridge: float
    whitened_gram: Floats | None
    """R⁻ᵀAᵀA·R⁻¹, for the design A and the penalised factor R. It is None with no penalty."""
    residual_norms: Floats
    total_norms: Floats
    """The lengths of the targets, which are centred if there is an intercept."""
    error_model: SketchErrorModel
    """The random error that sketching has added to the coefficients."""
    eps: Floats | float | None
    """The ε of the paper's bound, or None where that bound does not apply."""
    sketch_rows: int | None
    """The number of rows in the sketch that was factored, or None if the data itself was."""
    robust_errors: Floats | None = None
    """Standard errors of any intercept and each slope, which replace the classical ones."""
    corrections: tuple[float, ...] = ()
    """How far each refining pass moved the fitted values, relative to the residual's norm."""
    converged: bool = True
    rounding: Rounding | None = None
    absorbed_df: int = 0
    """The degrees of freedom that absorbed effects use up."""
    dispersion: float | None = None
    """A GLM's dispersion, which takes the place of the residuals' variance."""

    @property
    def columns(self) -> ColumnOrder:
        return self.factor.columns

    @cached_property
    def unknowns(self) -> Floats:
        """The values of all the unknowns. If many fit equally well, the slopes have least norm."""
        return self.factor.minimum_norm(self.kept_coefficients)

    @property
    def model_df(self) -> float:
        """The rank, or the effective number of parameters under a penalty."""
        return self.rank if self.whitened_gram is None else float(np.trace(self.whitened_gram))

    @property
    def residual_df(self) -> float:
        """The residual degrees of freedom, or NaN if there are none to estimate the noise with."""
        freedom = self.n_rows - self.model_df - self.absorbed_df
        return freedom if freedom > 1e-9 * self.n_rows else math.nan

    @property
    def residual_std(self) -> Floats:
        """The estimate of the noise's standard deviation, or the root of a GLM's dispersion."""
        if self.dispersion is not None:
            return np.sqrt([self.dispersion])
        return self.residual_norms / math.sqrt(self.residual_df)

    @property
    def r_squared(self) -> Floats:
        """R² = 1 − (residual norm / total norm)², which is 1 for a target with nothing to explain.

        A sketch's estimate could be negative, so it is clipped at 0.
        """
        ratio = self.residual_norms / np.where(self.total_norms, self.total_norms, np.inf)
        return np.maximum(1 - ratio**2, 0)

    def values(self, directions: Floats) -> Floats:
        """Return the estimate of each combination of the unknowns (row) and target (column)."""
        values = product(directions.T, self.unknowns)
        if self.columns.intercept:
            values += np.outer(directions[0], self.columns.target_shift)
        return values

    def sketch_errors(self, directions: Floats) -> Floats:
        """Return each combination's standard deviation due to sketching, or NaN if unidentified."""
        errors = self.error_model.std(self.factor.whitened(directions))
        errors[~self.factor.identified(directions)] = np.nan
        return errors

    @cached_property
    def coefficient_errors(self) -> Floats:
        """The sketch errors of the intercept, if any, and each slope."""
        errors = self.error_model.std(self.factor.coefficient_map)
        errors[~self.factor.identified_coefficients] = np.nan
        return errors

    def std_errors(self) -> Floats:
        """Return the standard errors of any intercept and each slope, or NaN if unidentified."""
        errors = self.robust_errors
        if errors is None:
            errors = np.outer(self._unit_noise_errors(), self.residual_std)
        return np.where(self.factor.identified_coefficients[:, None], errors, np.nan)

    def classical_covariance(self) -> Floats:
        """Return the first target's classical covariance of the intercept, if any, and the slopes.

        It is σ²·WᵀGW·(1 − p/m), where σ is `residual_std`, W the whitened coefficients, G
        `whitened_gram`, p `model_df`, and m `sketch_rows`, or ∞ with no sketch.
        """
        whitened, known = self.factor.coefficient_map, self.factor.identified_coefficients
        whitened = whitened * self.residual_std[0]
        weighted = whitened if self.whitened_gram is None else self.whitened_gram @ whitened
        covariance = whitened.T @ weighted * (1 - self.model_df / (self.sketch_rows or math.inf))
        return np.where(known & known[:, None], covariance, np.nan)

    def bound(self, delta: float) -> Floats:
        """Return a bound on every slope's sketch error, which fails with probability `delta`.

        At full rank it is the paper's ε/√d·‖r‖·‖A†‖, for d unknowns, the residual r, and the design
        A, which is centred if there is an intercept.
        """
        slopes = self.columns.slopes
        if self.eps is None:  # the widest of the slopes' simultaneous intervals
            tail = delta / 2 / self.columns.features
            quantile = -stdtrit(self.error_model.degrees_of_freedom, tail)
            return np.asarray(quantile * self.coefficient_errors[slopes].max(axis=0))
        inverse_norm = largest_singular_value(self.factor.inverse[slopes, slopes])
        return self.eps / math.sqrt(self.columns.unknowns or 1) * inverse_norm * self.residual_norms

    def _unit_noise_errors(self) -> Floats:
        """Return the classical standard errors for noise whose variance is 1."""
        whitened = self.factor.coefficient_map
        if self.whitened_gram is None:
            lengths = norms(whitened)
        else:
            unit = magnitudes(whitened)
            scaled = whitened / unit
            lengths = unit * np.sqrt(np.abs((scaled * (self.whitened_gram @ scaled)).sum(axis=0)))
        # A sketched Gram matrix's inverse is too large on average, as an inverse Wishart's is.
        return lengths * math.sqrt(1 - self.model_df / (self.sketch_rows or math.inf))
