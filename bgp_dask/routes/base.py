"""A route is passes and algebra on the driver, from a problem to an estimate."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ..arrays import Floats
from ..design.design import Design
from ..design.encoding import Encoding
from ..engine.reduction import Partial
from ..engine.runner import Runner
from ..options import FitOptions
from ..passes.findings import warn_of_absent_chunks
from ..passes.medians import typical_values
from ..passes.refining import DataPasses
from ..sketching.plans import Plan
from ..solver.columns import Columns
from ..solver.refinement import refine
from ..solver.solution import Solution
from .models.records import Regression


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
