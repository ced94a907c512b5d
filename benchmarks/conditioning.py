"""2¹⁷ × 256 as the columns approach collinearity, where a Gram solve loses its digits."""

from . import rivals
from .contest import ours
from .harness import table
from .stores import make_problem

_SOLVERS = {
    '**`accuracy="full"`**': lambda problem: ours(accuracy="full")(problem).coef,
    "Gram solve": rivals.file_gram,
    "`dask.array.linalg.lstsq`": rivals.on("threads", rivals.dask_lstsq),
}


def run(folder: str) -> str:
    rows = []
    for power in (1, 4, 7, 10):
        problem = make_problem(folder, 2**17, 256, condition=10.0**power)
        rows.append(
            [
                f"1e{power}",
                *(
                    f"{abs(solve(problem) - problem.exact).max():.1e}"
                    for solve in _SOLVERS.values()
                ),
            ]
        )
    return table(["condition number", *_SOLVERS], rows)
