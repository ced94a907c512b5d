"""A tree of QR factorisations: exact in one read, and the slowest for each row."""

from dataclasses import replace

from ...accumulators.findings import finite_value, require_rows
from ...accumulators.triangle import Triangle
from ...engine.passes import run_pass
from ...linalg.gram import rounding_of_qr
from ...linalg.solve import solve_exact
from ...sketching.admission import admit
from ...sketching.plans import Plan
from .base import Estimate, Problem, columns_of, finished, shifted


def by_qr(problem: Problem, sizes: Plan) -> Estimate:
    plan = admit(sizes, problem.design, problem.runner)
    problem = shifted(problem)
    design, ridge = problem.design, problem.options.ridge
    total = run_pass(Triangle(), design, problem.runner)
    require_rows(total, design, problem.runner)
    solution = solve_exact(finite_value(total), columns_of(design), total.kept, ridge)
    if plan.method == "gram" and problem.accuracy == "full":
        solution = replace(solution, rounding=rounding_of_qr(solution))
    return finished(problem, plan, total, solution)
