"""A solved problem, which can answer for any combination of its coefficients."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from ..arrays import Floats
from .columns import Columns
from .factor import Factor
from .matrices import largest_singular_value, magnitudes, norms, product
from .spread import Spread


@dataclass(frozen=True)
class Rounding:
    """What forming a Gram matrix has cost."""

    factor_lost: bool
    """Whether the factor, and so the standard errors, have lost too many digits."""
    behind_qr: bool
    """Whether the coefficients or the residual's norm are less accurate than a QR solve's."""
    matters: bool
    """Whether either loss could show beside the standard errors."""
    contraction: float
    """The most of an error that a step with this factor would leave."""


@dataclass(frozen=True, eq=False)
class Solution:
    """Each array has a last axis with an entry for each target."""

    factor: Factor
    """Of the penalised problem, if there is a penalty."""
    basic: Floats
    """The coefficients of the kept columns alone."""
    n_rows: int
    rank: int
    """Of the design, without any penalty."""
    ridge: float
    data_gram: Floats | None
    """With a penalty, the data's own Gram matrix, whitened. Without one that is I."""
    residual_norms: Floats
    total_norms: Floats
    """Of the targets, centred if there is an intercept."""
    spread: Spread
    eps: Floats | float | None
    """The ε of the paper's bound. None where that does not apply."""
    sketch_rows: int | None
    """Of the sketch that `factor` came from. None if it is the data's own."""
    robust_errors: Floats | None = None
    """Of the intercept, if any, and each slope."""
    corrections: tuple[float, ...] = ()
    """How far each refining pass moved the fitted values, relative to the residual's norm."""
    converged: bool = True
    rounding: Rounding | None = None
    absorbed: int = 0
    """The degrees of freedom of effects that were taken off the columns."""
    dispersion: float | None = None
    """A GLM's, which takes the place of the residuals' variance."""

    @property
    def columns(self) -> Columns:
        return self.factor.columns

    @property
    def data_column_norms(self) -> Floats:
        """In the data's own order."""
        return self.factor.column_norms[np.argsort(self.columns.order)]

    @cached_property
    def unknowns(self) -> Floats:
        return self.factor.shortest(self.basic)

    @property
    def fitted_freedom(self) -> float:
        """The rank, or the effective number of parameters under a penalty."""
        return self.rank if self.data_gram is None else float(np.trace(self.data_gram))

    @property
    def residual_freedom(self) -> float:
        """NaN if the fit leaves none, as nothing can then be said of the noise."""
        freedom = self.n_rows - self.fitted_freedom - self.absorbed
        return freedom if freedom > 1e-9 * self.n_rows else math.nan

    @property
    def residual_std(self) -> Floats:
        if self.dispersion is not None:
            return np.sqrt([self.dispersion])
        return self.residual_norms / math.sqrt(self.residual_freedom)

    @property
    def r_squared(self) -> Floats:
        """1 for a target with nothing to explain. Only an estimate could fall below 0."""
        left = self.residual_norms / np.where(self.total_norms, self.total_norms, np.inf)
        return np.maximum(1 - left**2, 0)

    def values(self, directions: Floats) -> Floats:
        """A row for each combination of the unknowns, and a column for each target."""
        values = product(directions.T, self.unknowns)
        if self.columns.intercept:
            values += np.outer(directions[0], self.columns.target_shift)
        return values

    def sketch_errors(self, directions: Floats) -> Floats:
        errors = self.spread.along(self.factor.whitened(directions))
        errors[~self.factor.identified(directions)] = np.nan
        return errors

    @cached_property
    def coefficient_errors(self) -> Floats:
        """The sketch errors of the intercept, if any, and each slope."""
        errors = self.spread.along(self.factor.whitened_coefficients)
        errors[~self.factor.identified_coefficients] = np.nan
        return errors

    def std_errors(self) -> Floats:
        """Of the intercept, if any, and each slope."""
        errors = self.robust_errors
        if errors is None:
            errors = np.outer(self._unit_noise_errors(), self.residual_std)
        return np.where(self.factor.identified_coefficients[:, None], errors, np.nan)

    def classical_covariance(self) -> Floats:
        """As `std_errors`, for the first target."""
        whitened, known = self.factor.whitened_coefficients, self.factor.identified_coefficients
        whitened = whitened * self.residual_std[0]
        weighed = whitened if self.data_gram is None else self.data_gram @ whitened
        covariance = (
            whitened.T @ weighed * (1 - self.fitted_freedom / (self.sketch_rows or math.inf))
        )
        return np.where(known & known[:, None], covariance, np.nan)

    def bound(self, delta: float) -> Floats:
        """ε/√d · ‖r‖ · ‖A†‖ at full rank, where A is centred if there is an intercept."""
        slopes = self.columns.slopes
        if self.eps is None:  # the widest of the slopes' simultaneous intervals
            reach = -stdtrit(self.spread.degrees_of_freedom, delta / 2 / self.columns.features)
            return np.asarray(reach * self.coefficient_errors[slopes].max(axis=0))
        reach = largest_singular_value(self.factor.inverse[slopes, slopes])
        return self.eps / math.sqrt(self.columns.unknowns or 1) * reach * self.residual_norms

    def _unit_noise_errors(self) -> Floats:
        whitened = self.factor.whitened_coefficients
        if self.data_gram is None:
            lengths = norms(whitened)
        else:
            unit = magnitudes(whitened)
            scaled = whitened / unit
            lengths = unit * np.sqrt(np.abs((scaled * (self.data_gram @ scaled)).sum(axis=0)))
        # A sketched Gram matrix's inverse is too large on average, as an inverse Wishart's is.
        return lengths * math.sqrt(1 - self.fitted_freedom / (self.sketch_rows or math.inf))
