"""Telling the user what is wrong with a GLM: constant outcomes, separation, or no convergence."""

from typing import Any, TypeVar

import numpy as np

from ...arrays import Floats, Mask
from ...errors import InputError, warn
from ...formula.spec import Spec
from ...linalg.solution import Solution
from ...sources.names import some_names
from .irls import MAX_READS, Optimum
from .likelihood import SaturatedLikelihood

T = TypeVar("T")
_MIN_SEPARATED_SHARE = 1e-3
"""A term is separated if it causes this share of the change in η along a separating direction."""
_MIN_SEPARATED_ERROR = 1e3
"""Once a fit is separated, so is any term whose standard error would change η by this much."""


def require_variation(outcomes: SaturatedLikelihood, spec: Spec) -> None:
    """Refuse outcomes that are all at one end of their range."""
    if outcomes.high == 0 or (spec.family.name == "binomial" and outcomes.low == 1):
        raise InputError(
            f"{spec.response.text} is {outcomes.high:g} in every kept row, so a "
            f"{spec.family.name} model has nothing to explain. Check the response and any filter."
        )


def require_found(found: T | None) -> T:
    """Return an optimum or a step, or refuse a fit that found none because its sums overflowed."""
    if found is None:
        raise InputError(
            "The deviance or its derivatives overflow at every estimate that was tried. Check that "
            "an offset is on the link's scale, as in log(exposure), and rescale very large columns."
        )
    return found


def find_separated(
    optimum: Optimum[Any], solution: Solution, max_sizes: Floats, spec: Spec
) -> Mask:
    """Mark the coefficients that have no finite estimate. Warn of them, or of no convergence."""
    if optimum.separating is None:
        if not optimum.converged:
            warn(
                f"The fit did not converge in {MAX_READS} reads, so its coefficients may be "
                "wrong. Look for extreme values in the terms and offset, or add a ridge penalty."
            )
        return np.zeros(len(max_sizes), bool)
    direction = solution.columns.coefficient_directions().T @ optimum.separating[: len(max_sizes)]
    separated = np.abs(direction) * max_sizes > _MIN_SEPARATED_SHARE * optimum.sums.outward_move
    separated |= solution.std_errors()[:, 0] * max_sizes > _MIN_SEPARATED_ERROR
    terms = ["Intercept"] * spec.intercept + [*spec.names]
    names = some_names([terms[j] for j in np.flatnonzero(separated)])
    cause = f"These have no finite estimate, and are NaN: {names}"
    warn(
        f"Separation: the model can predict some rows of {spec.response.text} perfectly. "
        f"{cause if names else 'Some absorbed effects have no finite estimate'}. Drop or merge "
        "such terms, leave out their rows, or add a ridge penalty."
    )
    return np.asarray(separated)
