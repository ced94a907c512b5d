"""One adapter for each rival. Each takes a problem and a scheduler, and returns coefficients."""

import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.linalg
import zarr
from threadpoolctl import threadpool_limits

from .harness import CORES
from .stores import Problem

Rival = Callable[[Problem], Any]


def on(scheduler: Any, rival: Callable[..., Any], **options: Any) -> Rival:
    """Dask is fastest with one BLAS thread per task, which its worker processes already have."""

    def run(problem: Problem) -> Any:
        with dask.config.set(scheduler=scheduler, num_workers=CORES), threadpool_limits(1):
            return rival(da.from_zarr(problem.A), da.from_zarr(problem.b), **options)

    return run


def bare_read(A: da.Array, b: da.Array) -> None:
    """Decodes every chunk through zarr, and does nothing with it."""
    dask.compute(*(x.map_blocks(lambda c: c[:1].copy(), meta=x._meta) for x in (A, b)))


def dask_lstsq(A: da.Array, b: da.Array) -> Any:
    return da.linalg.lstsq(A, b)[0].compute()


def dask_ml(A: da.Array, b: da.Array, solver: str) -> Any:
    """It makes many passes, so it is allowed to hold all the data in memory."""
    from dask_ml.linear_model import LinearRegression

    with warnings.catch_warnings(action="ignore"):
        model = LinearRegression(solver=solver, fit_intercept=False, C=1e12)
        return model.fit(*dask.persist(A, b)).coef_


def gram(A: da.Array, b: da.Array) -> Any:
    def products(rows: Any, targets: Any) -> Any:
        return np.c_[rows.T @ rows, rows.T @ targets][None]

    shape = (1, A.shape[1], A.shape[1] + 1)
    parts = da.map_blocks(
        products, A, b[:, None], new_axis=2, chunks=shape, meta=np.empty((0,) * 3)
    )
    return _solve_normal_equations(parts.sum(axis=0).compute())


def file_read(problem: Problem) -> None:
    """The floor: uncompressed chunk files into a reused buffer, with no zarr and no Dask."""
    _in_threads(lambda share: sum(len(rows) for _, rows in _file_rows(problem, share, 2**21)))


def file_gram(problem: Problem) -> Any:
    """The Gram solve at its best: with the same direct read that bgp-dask uses."""
    b = zarr.open_array(problem.b)[:]

    def products(share: int) -> Any:
        total = np.zeros((len(problem.exact), len(problem.exact) + 1))
        for top, rows in _file_rows(problem, share, 2**15 * len(problem.exact)):
            total[:, :-1] += rows.T @ rows
            total[:, -1] += b[top : top + len(rows)] @ rows
        return total

    with threadpool_limits(1):
        return _solve_normal_equations(sum(_in_threads(products)))


def _solve_normal_equations(products: Any) -> Any:
    try:
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(products[:, :-1]), products[:, -1])
    except np.linalg.LinAlgError:
        return np.linalg.solve(products[:, :-1], products[:, -1])


def _in_threads(work: Callable[[int], Any]) -> list[Any]:
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(work, range(CORES)))


def _file_rows(problem: Problem, share: int, size: int) -> Iterator[tuple[int, Any]]:
    height, width = zarr.open_array(problem.A).chunks
    buffer = np.empty((min(height, size // (8 * width)), width))
    for chunk in range(share, len(os.listdir(f"{problem.A}/c")), CORES):
        with open(f"{problem.A}/c/{chunk}/0", "rb") as file:
            for top in range(0, height, len(buffer)):
                file.readinto(buffer.data)
                yield chunk * height + top, buffer
