"""From a sketch, or from an exact R factor, to a solution."""

import math

from .columns import Columns
from .factor import factorise
from .linalg import Floats, product, triangle_of
from .solution import Solution
from .spread import NoSpread, Sandwich

# No task adds more rows than this into one accumulator; beyond it, sums go up a tree.
_MOST_ROWS_PER_TASK = 2**25


def solve_sketch(sketch: Floats, columns: Columns, n_rows: int) -> Solution:
    m = len(sketch)
    ordered = sketch.T[columns.order].T  # column-major, as LAPACK wants it
    factor = factorise(triangle_of(ordered), columns, min(n_rows, _MOST_ROWS_PER_TASK) / m)
    basic = factor.basic_solution()
    whole = factor.rank == columns.unknowns
    kept = ordered[:, : factor.rank] if whole else ordered[:, factor.kept]
    residuals = ordered[:, columns.unknowns :] - kept @ basic
    freedom = m - factor.rank
    return Solution(
        factor=factor,
        unknowns=factor.shortest(basic),
        residual_norms=factor.residual_norms() * math.sqrt(m / freedom),
        spread=Sandwich(product(kept, factor.inverse), residuals, freedom),
    )


def solve_exact(triangle: Floats, columns: Columns, n_rows: int) -> Solution:
    factor = factorise(triangle_of(triangle[:, columns.order]), columns, min(n_rows, 2**14))
    return Solution(
        factor=factor,
        unknowns=factor.shortest(factor.basic_solution()),
        residual_norms=factor.residual_norms(),
        spread=NoSpread(columns.targets),
    )
