"""A cross-validated lasso beside scikit-learn's LassoCV."""

from functools import partial

import dask
import numpy as np
from sklearn.linear_model import LassoCV

import bgp_dask as bgp

from .harness import CORES, race, table
from .lasso import LASSO
from .rivals import file_rows
from .stores import Problem, independent_problem

_ROWS, _COLUMNS = 2**18, 256


def run(folder: str) -> str:
    problem = independent_problem(folder, _ROWS, _COLUMNS)
    arrays = {"X": problem.A, "y": problem.b}
    ours = partial(bgp.penalty_path, "y ~ X", arrays, standardize=False, seed=1)
    rivals = {f"`LassoCV`, `n_jobs={n}`": partial(_by_lasso_cv, problem, n) for n in (1, CORES)}
    with dask.config.set(num_workers=CORES):
        ours()
        timings = race({LASSO: ours} | rivals, 2)
    own, rival = timings[LASSO], timings[next(iter(rivals))].result
    coef = own.result.coefs[np.abs(own.result.alphas - rival.alpha_).argmin()]
    rows = [[job, timing, f"{timing.median / own.median:.1f}"] for job, timing in timings.items()]
    return (
        f"{table(['job', 'seconds: median (range)', '÷ our lasso'], rows)}\n\n"
        "At the alpha that `LassoCV` chose, the coefficients differ by at most "
        f"{np.abs(coef - rival.coef_).max():.0e}."
    )


def _by_lasso_cv(problem: Problem, jobs: int) -> LassoCV:
    """It reads the chunk files straight into memory, as zarr would take longer."""
    X, y = np.empty((_ROWS, _COLUMNS)), np.empty(_ROWS)
    top = 0
    for share in range(CORES):
        for A, b in file_rows(problem, share, 2**12):
            X[top : top + len(b)], y[top : top + len(b)] = A, b
            top += len(b)
    return LassoCV(cv=5, precompute=True, copy_X=False, n_jobs=jobs).fit(X, y)
