"""The paper's method: sketch the rows, by the butterfly or by streaming, and solve the sketch."""

from dataclasses import replace

from ...data.batch import require_no_overflow
from ...data.reads import Steps
from ...linalg.least_squares import solve_sketch
from ...sketching.admission import admit
from ...sketching.making import make_sketch
from ...sketching.plans import Plan
from .problem import FirstSolve, LeastSquaresProblem


def by_sketch(problem: LeastSquaresProblem, sizes: Plan) -> Steps[FirstSolve]:
    """Minimise ‖S(Xβ − y)‖ for the sketch S that the plan describes."""
    data, spec, seed = problem.data, problem.spec, problem.settings.seed
    if not problem.is_one_read:
        admit(replace(sizes, exact=True), data)  # the reads that will follow must fit too
    plan = admit(sizes, data)
    columns = yield from problem.columns()
    total, plan = yield from make_sketch(data, spec, columns.shift, plan, seed, problem.is_one_read)
    total.counts.require_rows()
    sketch = require_no_overflow(total.value)
    solution = solve_sketch(sketch, columns, total.kept, plan.eps, problem.ridge)
    return FirstSolve(problem, plan, solution, total)
