"""The QR method: exact in one read, but the slowest for each row."""

from dataclasses import replace

from ...accumulators.triangle import Triangle
from ...data.batch import require_no_overflow
from ...data.reads import Steps, read
from ...linalg.gram import rounding_of_qr
from ...linalg.least_squares import solve_exact
from ...sketching.admission import admit
from ...sketching.plans import Plan
from .problem import FirstSolve, LeastSquaresProblem


def by_qr(problem: LeastSquaresProblem, sizes: Plan) -> Steps[FirstSolve]:
    """Solve from the R factor of all the rows."""
    plan = admit(sizes, problem.data)
    columns = yield from problem.columns()
    total = yield from read(Triangle(problem.spec, columns.shift))
    solution = solve_exact(require_no_overflow(total.value), columns, total.kept, problem.ridge)
    if plan.method == "gram" and problem.accuracy == "full":
        solution = replace(solution, rounding=rounding_of_qr(solution))
    return FirstSolve(problem, plan, solution, total)
