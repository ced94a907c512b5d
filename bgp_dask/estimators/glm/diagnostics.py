"""What the reads of a GLM have to tell the user."""

import math

import numpy as np

from ...arrays import Floats, Mask
from ...errors import InputError, warn
from ...formula.spec import Model
from ...inference.scores import data_changed
from ...linalg.solution import Solution
from .deviance import Tally
from .irls import Optimum
from .likelihood import Outcomes

MAX_READS = 50
_MIN_PART, _HUGE_ERROR, _MAX_NAMES = 1e-3, 1e3, 30


def require_variation(outcomes: Outcomes, model: Model) -> None:
    if outcomes.high == 0 or (model.family.name == "binomial" and outcomes.low == 1):
        raise InputError(
            f"{model.response.text} is {outcomes.high:g} in every kept row, so a "
            f"{model.family.name} model has nothing to explain. Check the response and any filter."
        )


def require_same_rows(first: Tally, later: Tally) -> None:
    if first.rows != later.rows or not math.isclose(first.weighted_total, later.weighted_total):
        raise data_changed()


def no_finite_point() -> InputError:
    return InputError(
        "The deviance or its derivatives overflow at every estimate that was tried. Check that an "
        "offset is on the link's scale, as in log(exposure), and rescale very large columns."
    )


def separated(optimum: Optimum, solution: Solution, ranges: Floats, model: Model) -> Mask:
    """The coefficients that have no finite estimate. Warns of them, or else of no convergence."""
    lost = np.zeros(len(ranges), bool)
    if optimum.separating is None:
        if not optimum.converged:
            warn(
                f"The fit did not converge in {MAX_READS} reads, so its coefficients may be "
                "wrong. Look for extreme values in the terms and offset, or add a ridge penalty."
            )
        return lost
    direction = solution.columns.coefficient_directions().T @ optimum.separating[: len(ranges)]
    lost = np.abs(direction) * ranges > _MIN_PART * optimum.last.outward
    lost |= solution.std_errors()[:, 0] * ranges > _HUGE_ERROR
    names = [
        repr(name)
        for name in np.array(["Intercept"] * model.intercept + [*model.names])[lost].tolist()
    ]
    more = len(names) - _MAX_NAMES
    shown = ", ".join(names[:_MAX_NAMES]) + f" and {more} more" * (more > 0)
    cause = f"These have no finite estimate, and are NaN: {shown}"
    warn(
        f"Separation: the model can predict some rows of {model.response.text} perfectly. "
        f"{cause if names else 'Some absorbed effects have no finite estimate'}. Drop or merge "
        "such terms, leave out their rows, or add a ridge penalty."
    )
    return lost
