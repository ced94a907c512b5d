"""A logit on 2²¹ × 256 zarr, beside dask-ml."""

import warnings
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import zarr

import bgp_dask as bgp

from . import rivals
from .contest import fastest
from .harness import CORES, race, table
from .stores import Problem, independent_problem

_ROWS, _COLUMNS = 2**21, 256


def run(folder: str) -> str:
    problem, trial = (with_outcomes(folder, rows) for rows in (_ROWS, _ROWS // 16))
    solvers = {each: rivals.on("threads", by_dask_ml, solver=each) for each in ("lbfgs", "newton")}
    best, rival = fastest(solvers, trial)
    jobs = {f"dask-ml ({best})": rival}
    jobs |= {f"**{each}**": partial(by_us, accuracy=each) for each in ("statistical", "full")}
    for method in ("gram", "progressive"):  # compiles the kernels
        by_us(trial, accuracy="statistical", method=method)
    rivals.file_read(problem)  # fills the page cache
    timings = race({name: partial(job, problem) for name, job in jobs.items()})
    coefficients = [getattr(timing.result, "coef", timing.result) for timing in timings.values()]
    deviances = rivals.on("threads", _deviances, x=np.column_stack(coefficients))(problem)
    slowest = next(iter(timings.values())).median
    rows = [
        [name, t, f"{slowest / t.median:.1f}", getattr(t.result, "passes", ""), f"{excess:.2g}"]
        for (name, t), excess in zip(timings.items(), deviances - deviances.min(), strict=True)
    ]
    header = ["job", "seconds: median (range)", "times as fast as dask-ml", "reads"]
    return table([*header, "deviance above the lowest"], rows)


def by_us(problem: Problem, **options: Any) -> bgp.Fit:
    with dask.config.set(num_workers=CORES):
        data = {"X": problem.A, "y": problem.b}
        return bgp.regress("y ~ 0 + X", data, family="binomial", seed=1, **options)


def by_dask_ml(A: da.Array, b: da.Array, solver: str) -> Any:
    """It makes many passes, so it is allowed to hold all the data in memory."""
    from dask_ml.linear_model import LogisticRegression

    with warnings.catch_warnings(action="ignore"):
        model = LogisticRegression(solver=solver, fit_intercept=False, C=1e12)
        return model.fit(*dask.persist(A, b)).coef_


def _deviances(A: da.Array, b: da.Array, x: Any) -> Any:
    margins = A.map_blocks(np.matmul, x, chunks=(A.chunks[0], x.shape[1]), dtype=float)
    return 2 * da.logaddexp(0, margins * (1 - 2 * b[:, None])).sum(axis=0).compute()


def with_outcomes(folder: str, rows: int) -> Problem:
    """The linear problem's response, scaled down, serves as the log odds."""
    problem = independent_problem(folder, rows, _COLUMNS)
    b = zarr.open_array(problem.b)
    b[:] = np.random.default_rng(2).logistic(size=rows) < b[:] / b[:].std() * 1.5
    return problem
