"""Sketch and solve, by the butterfly or by streaming."""

from dataclasses import replace

from ...accumulators.findings import finite_value, require_rows
from ...linalg.solve import solve_sketch
from ...sketching.admission import admit
from ...sketching.graphs import make_sketch
from ...sketching.plans import Plan
from .base import Estimate, Problem, columns_of, finished, shifted


def by_sketch(problem: Problem, sizes: Plan) -> Estimate:
    options, runner = problem.options, problem.runner
    if options.accuracy != "sketch" or options.cov != "classical":
        admit(replace(sizes, exact=True), problem.design, runner)  # the passes that will follow
    plan = admit(sizes, problem.design, runner)
    problem = shifted(problem)
    total, plan = make_sketch(problem.design, plan, problem.seed, runner)
    require_rows(total, problem.design, runner)
    columns = columns_of(problem.design)
    solution = solve_sketch(finite_value(total), columns, total.kept, plan.eps, options.ridge)
    return finished(problem, plan, total, solution)
