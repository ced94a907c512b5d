"""One adapter for each rival. Each takes a problem and a scheduler, and returns coefficients."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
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
    rows = 2**18 // len(problem.exact)
    _in_threads(lambda share: sum(len(A) for A, _ in file_rows(problem, share, rows)))


def file_gram(problem: Problem, rows: int = 2**12) -> Any:
    """The Gram solve at its best: with the same direct read that bgp-dask uses."""

    def products(share: int) -> Any:
        d = len(problem.exact)
        (gram, square), moments = np.zeros((2, d, d)), np.zeros(d)
        for A, b in file_rows(problem, share, rows):
            gram += np.matmul(A.T, A, out=square)
            moments += b @ A
        return np.c_[gram, moments]

    with threadpool_limits(1):
        return _solve_normal_equations(sum(_in_threads(products)))


FILE_GRAMS = {
    f"{rows:,} rows at a time": partial(file_gram, rows=rows) for rows in (2**10, 2**12, 2**14)
}


def _solve_normal_equations(products: Any) -> Any:
    try:
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(products[:, :-1]), products[:, -1])
    except np.linalg.LinAlgError:
        return np.linalg.solve(products[:, :-1], products[:, -1])


def _in_threads(work: Callable[[int], Any]) -> list[Any]:
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(work, range(CORES)))


def file_rows(problem: Problem, share: int, rows: int) -> Iterator[tuple[Any, Any]]:
    height, width = zarr.open_array(problem.A).chunks
    A, b = np.empty((min(height, rows), width)), np.empty(min(height, rows))
    for chunk in range(share, len(os.listdir(f"{problem.A}/c")), CORES):
        with (
            open(f"{problem.A}/c/{chunk}/0", "rb") as features,
            open(f"{problem.b}/c/{chunk}", "rb") as targets,
        ):
            while features.readinto(A.data) and targets.readinto(b.data):
                yield A, b
