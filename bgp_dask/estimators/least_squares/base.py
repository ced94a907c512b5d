"""A route is passes and algebra on the driver, from a problem to an estimate."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ...accumulators.findings import warn_of_absent_chunks
from ...accumulators.medians import typical_values
from ...accumulators.refining import DataPasses
from ...arrays import Floats
from ...data.design import Design
from ...engine.reduction import Partial
from ...engine.runner import Runner
from ...formula.encoding import Encoding
from ...linalg.columns import Columns
from ...linalg.solution import Solution
from ...options import FitOptions
from ...sketching.plans import Plan
from ..estimate import Regression
from .refinement import refine


@dataclass(frozen=True, eq=False)
class Problem:
    design: Design
    options: FitOptions
    seed: int
    runner: Runner
    accuracy: str
    """That of the options, or more if the method or the standard errors imply it."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a `Fit` wraps."""

    solution: Solution
    encoding: Encoding
    single_target: bool
    n_dropped: int
    options: FitOptions
    plan: Plan
    seed: int
    passes: int
    compressed: Floats
    """Rows that stand for the design's: a sketch of them, or else an R factor."""
    causes: Mapping[str, int] = field(default_factory=dict)
    """The rows that a formula left out, by why."""
    regression: Regression | None = None
    """What a fit of a formula has besides."""


def shifted(problem: Problem) -> Problem:
    """With an intercept, columns are taken about typical values, so that no digits are lost."""
    design = problem.design
    if not design.encoder.intercept:
        return problem
    return replace(problem, design=design.shifted(typical_values(design, problem.runner)))


def columns_of(design: Design) -> Columns:
    return Columns(*design.shape[1:], design.encoder.shift)


def finished(problem: Problem, plan: Plan, first: Partial[Floats], solution: Solution) -> Estimate:
    """Refines the first pass's solution as far as the options ask."""
    design, options = problem.design, problem.options
    passes = DataPasses(design, problem.runner, first, solution.data_column_norms)
    solution = refine(solution, passes, problem.accuracy, options.cov)
    warn_of_absent_chunks(design, first)
    return Estimate(
        solution=solution,
        encoding=design.encoding,
        single_target=design.roles.single_target,
        n_dropped=first.dropped,
        options=options,
        plan=plan,
        seed=problem.seed,
        passes=passes.count + design.opening_passes,
        compressed=first.value,
        causes=first.causes,
    )
